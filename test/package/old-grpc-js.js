// A client on an old grpc-js, which the tools test installs beside the package.
import * as grpc from "@grpc/grpc-js";
import { background, run, withCancel, withRequestId, withTimeout } from "connectrpc-context";
import * as ours from "connectrpc-context/grpc-js";

const same = (bytes) => bytes;
const ctx = withCancel(withTimeout(withRequestId(background(), "id"), 9000));
const server = new grpc.Server();
function handler({ request, metadata }, callback) {
  if (request.length > 0) ctx.cancel();
  else callback(null, Buffer.from(`${metadata.get("x-request-id")}`));
}
server.register("/a.B/C", handler, same, same, "unary");
server.bindAsync("127.0.0.1:0", grpc.ServerCredentials.createInsecure(), async (_, port) => {
  server.start();
  const client = new grpc.Client(`127.0.0.1:${port}`, grpc.credentials.createInsecure(), {
    interceptors: [ours.createGrpcClientInterceptor()],
    "grpc.enable_http_proxy": 0,
  });
  // An answer, a cancel and a refusal.
  for (const text of ["", "cancel", ""]) {
    const [error, answer] = await new Promise((done) =>
      run(ctx, () =>
        client.makeUnaryRequest("/a.B/C", same, same, Buffer.from(text), (...all) => done(all)),
      ),
    );
    console.log(`${error?.code ?? answer}`);
  }
  try {
    ours.createGrpcServerInterceptor();
  } catch (error) {
    console.log(error.message);
  }
  process.exit();
});
