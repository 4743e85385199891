package main

import (
	"context"
	"net"
	"path"
	"strings"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

// grpcStack is grpc-go. It keeps one connection for each URL.
type grpcStack struct{ conns sync.Map }

func (*grpcStack) serve(listener net.Listener, handle handler) func() {
	server := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		var request wrapperspb.StringValue
		if err := stream.RecvMsg(&request); err != nil {
			return err
		}
		ctx := stream.Context()
		incoming, _ := metadata.FromIncomingContext(ctx)
		headers := map[string]string{}
		for name, values := range incoming {
			headers[name] = strings.Join(values, ",")
		}
		method, _ := grpc.Method(ctx)
		outcome := handle(ctx, path.Base(method), request.Value, headers)
		if ctx.Err() != nil {
			return status.FromContextError(ctx.Err()).Err()
		}
		if outcome.Code != 0 {
			return status.Error(codes.Code(outcome.Code), outcome.Message)
		}
		return stream.SendMsg(wrapperspb.String(outcome.Message))
	}))
	go server.Serve(listener)
	return server.GracefulStop
}

func (s *grpcStack) call(ctx context.Context, url, method, text string, headers map[string]string) result {
	// A client connects at its first call, so one that is not kept costs nothing.
	plain := grpc.WithTransportCredentials(insecure.NewCredentials())
	conn, _ := s.conns.LoadOrStore(url, must(grpc.NewClient(strings.TrimPrefix(url, "http://"), plain, grpc.WithNoProxy())))
	var header, trailer metadata.MD
	var response wrapperspb.StringValue
	ctx = metadata.NewOutgoingContext(ctx, metadata.New(headers))
	err := conn.(*grpc.ClientConn).Invoke(ctx, service+method, wrapperspb.String(text), &response, grpc.Header(&header), grpc.Trailer(&trailer))
	outcome := result{Message: response.Value, RequestIDs: metadata.Join(header, trailer).Get("x-request-id")}
	if err != nil {
		outcome.Code, outcome.Message = int(status.Code(err)), status.Convert(err).Message()
	}
	return outcome
}
