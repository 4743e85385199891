# What connect-node supports. The runner's defaults add the three protocols, both codecs, HTTP/1.1
# and HTTP/2 with and without TLS, GET, limits on messages, and every kind of call.
features:
  supportsTlsClientCerts: true
  compressions: [COMPRESSION_IDENTITY, COMPRESSION_GZIP, COMPRESSION_BR]
