import com.google.gson.Gson;
import com.google.protobuf.StringValue;
import io.grpc.*;
import io.grpc.netty.shaded.io.grpc.netty.NettyServerBuilder;
import io.grpc.protobuf.ProtoUtils;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.net.InetSocketAddress;
import java.util.*;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.TimeUnit;

/** A grpc-java peer. test/support/peer-suite.ts says what it must do, and programs.ts how it is run. */
public class Peer {
  static final String SERVICE = "probe.v1.ProbeService";
  static final BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
  static final CompletableFuture<Void> released = new CompletableFuture<>();

  static void report(Object value) {
    System.out.println(new Gson().toJson(value));
  }

  static Metadata.Key<String> key(String name) {
    return Metadata.Key.of(name, Metadata.ASCII_STRING_MARSHALLER);
  }

  static MethodDescriptor<StringValue, StringValue> method(String name) {
    var marshaller = ProtoUtils.marshaller(StringValue.getDefaultInstance());
    var type = name.equals("Unary") ? "UNARY" : "SERVER_STREAMING";
    return MethodDescriptor.newBuilder(marshaller, marshaller)
        .setFullMethodName(SERVICE + "/" + name)
        .setType(MethodDescriptor.MethodType.valueOf(type))
        .build();
  }

  static ServerCall.Listener<StringValue> answer(
      ServerCall<StringValue, StringValue> call, Metadata metadata) {
    call.request(2);
    return new ServerCall.Listener<>() {
      StringValue request;

      @Override
      public void onMessage(StringValue message) {
        request = message;
      }

      @Override
      public void onHalfClose() {
        var headers = new HashMap<String, String>();
        for (var name : metadata.keys()) headers.put(name, metadata.get(key(name)));
        var leftMs = Context.current().getDeadline().timeRemaining(TimeUnit.MILLISECONDS);
        report(Map.of("leftMs", leftMs, "headers", headers));
        switch (request.getValue()) {
          case "fail" -> call.close(Status.NOT_FOUND.withDescription("gone"), new Metadata());
          case "hang" -> Context.current().addListener(context -> report("ended"), Runnable::run);
          case "hold" -> released.thenRun(this::echo);
          default -> echo();
        }
      }

      private void echo() {
        call.sendHeaders(new Metadata());
        call.sendMessage(request);
        call.close(Status.OK, new Metadata());
      }
    };
  }

  static void serve(int port) throws Exception {
    var service =
        ServerServiceDefinition.builder(SERVICE)
            .addMethod(method("Unary"), Peer::answer)
            .addMethod(method("ServerStream"), Peer::answer);
    var address = new InetSocketAddress("127.0.0.1", port);
    var server = NettyServerBuilder.forAddress(address).addService(service.build()).build().start();
    report("http://127.0.0.1:" + server.getPort());
    for (String line; (line = input.readLine()) != null; ) {
      if (line.equals("stop")) server.shutdown();
      else released.complete(null);
    }
  }

  static ClientCall<StringValue, StringValue> startCall(Channel channel, String[] order) {
    var options = CallOptions.DEFAULT.withDeadlineAfter(Long.parseLong(order[4]), TimeUnit.MILLISECONDS);
    var call = channel.newCall(method(order[2]), options);
    var metadata = new Metadata();
    for (var header : Arrays.copyOfRange(order, 5, order.length)) {
      var pair = header.split("=", 2);
      metadata.put(key(pair[0]), pair[1]);
    }
    var listener =
        new ClientCall.Listener<StringValue>() {
          final List<String> ids = new ArrayList<>();
          String text;

          @Override
          public void onHeaders(Metadata headers) {
            var values = headers.getAll(key("x-request-id"));
            if (values != null) values.forEach(ids::add);
          }

          @Override
          public void onMessage(StringValue message) {
            text = message.getValue();
          }

          @Override
          public void onClose(Status status, Metadata trailers) {
            onHeaders(trailers);
            var message = String.valueOf(status.isOk() ? text : status.getDescription());
            var code = status.getCode().value();
            report(Map.of("number", order[0], "code", code, "message", message, "requestIds", ids));
          }
        };
    call.start(listener, metadata);
    call.request(2);
    call.sendMessage(StringValue.of(order[3]));
    call.halfClose();
    return call;
  }

  static ManagedChannel connect(String url) {
    var channel =
        ManagedChannelBuilder.forTarget(url.substring("http://".length()))
            .usePlaintext()
            .proxyDetector(address -> null)
            .build();
    // The first connection loads classes for a second or more, which no call's deadline should count.
    while (channel.getState(true) != ConnectivityState.READY) Thread.yield();
    return channel;
  }

  static void call() throws Exception {
    var channels = new HashMap<String, ManagedChannel>();
    var calls = new HashMap<String, ClientCall<StringValue, StringValue>>();
    report("ready");
    for (String line; (line = input.readLine()) != null; ) {
      var order = line.split(" ");
      if (order.length == 1) calls.get(line).cancel("the caller left", null);
      else calls.put(order[0], startCall(channels.computeIfAbsent(order[1], Peer::connect), order));
    }
  }

  public static void main(String[] args) throws Exception {
    if (args[0].equals("serve")) serve(Integer.parseInt(args[1]));
    else call();
    System.exit(0);
  }
}
