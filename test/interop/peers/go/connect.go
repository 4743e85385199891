package main

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"

	"connectrpc.com/connect/v2"
	"connectrpc.com/connect/v2/connecthttp"
	"connectrpc.com/otelconnect"
	"go.opentelemetry.io/otel/propagation"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"google.golang.org/protobuf/types/known/wrapperspb"
)

var specs = map[string]connect.Spec{
	"Unary":        {Procedure: service + "Unary", StreamType: connect.StreamTypeUnary},
	"ServerStream": {Procedure: service + "ServerStream", StreamType: connect.StreamTypeServer},
}

// connectStack is connect-go with otelconnect, on HTTP/2.
type connectStack struct {
	client    *http.Client
	protocol  []connecthttp.Option
	telemetry []otelconnect.Option
}

// spanReporter reports each span as it ends.
type spanReporter struct{ sdktrace.SpanProcessor }

func (spanReporter) OnEnd(span sdktrace.ReadOnlySpan) {
	own := span.SpanContext()
	report(object{"kind": span.SpanKind().String(), "traceId": own.TraceID(), "spanId": own.SpanID(), "parentId": span.Parent().SpanID()})
}

func plainHTTP2() *http.Protocols {
	var protocols http.Protocols
	protocols.SetUnencryptedHTTP2(true)
	return &protocols
}

func newConnectStack(protocol string, reportSpans bool) *connectStack {
	provider := sdktrace.NewTracerProvider()
	if reportSpans {
		provider.RegisterSpanProcessor(spanReporter{sdktrace.NewSimpleSpanProcessor(nil)})
	}
	s := &connectStack{
		client: &http.Client{Transport: &http.Transport{Protocols: plainHTTP2()}},
		telemetry: []otelconnect.Option{
			otelconnect.WithTracerProvider(provider),
			otelconnect.WithPropagator(w3c),
			otelconnect.WithTrustRemote(),
		},
	}
	if protocol == "grpc" {
		s.protocol = append(s.protocol, connecthttp.WithGRPC())
	}
	return s
}

var w3c = propagation.NewCompositeTextMapPropagator(propagation.TraceContext{}, propagation.Baggage{})

func (s *connectStack) serve(listener net.Listener, handle handler) func() {
	rpcs := connect.NewServer(must(otelconnect.NewServerInterceptor(s.telemetry...)))
	for method, spec := range specs {
		rpcs.Register(connect.Method{Spec: spec, Handler: func(ctx context.Context, _ connect.Spec, stream connect.ServerStream) error {
			var request wrapperspb.StringValue
			if err := stream.Receive(&request); err != nil {
				return err
			}
			info, _ := connect.CallInfoForServerContext(ctx)
			headers := map[string]string{}
			for name, values := range info.RequestHeader().All() {
				headers[strings.ToLower(name)] = strings.Join(values, ",")
			}
			outcome := handle(ctx, method, request.Value, headers)
			if ctx.Err() != nil {
				return ctx.Err()
			}
			if outcome.Code != 0 {
				return connect.NewError(connect.Code(outcome.Code), outcome.Message)
			}
			return stream.Send(wrapperspb.String(outcome.Message))
		}})
	}
	mux := http.NewServeMux()
	connecthttp.Mount(mux, rpcs)
	server := &http.Server{Handler: mux, Protocols: plainHTTP2()}
	go server.Serve(listener)
	return func() { server.Shutdown(context.Background()) }
}

func (s *connectStack) call(ctx context.Context, url, method, text string, headers map[string]string) result {
	transport := connecthttp.NewTransport(s.client, url, s.protocol...)
	client := connect.NewClient(transport, must(otelconnect.NewClientInterceptor(s.telemetry...)))
	// otelconnect writes the trace headers from the context, over any that are set by hand.
	ctx, info := connect.NewClientContext(w3c.Extract(ctx, propagation.MapCarrier(headers)))
	if id, ok := headers["x-request-id"]; ok {
		info.RequestHeader().Set("x-request-id", id)
	}
	var response wrapperspb.StringValue
	err := exchange(ctx, client, specs[method], wrapperspb.String(text), &response)
	ids := slices.Concat(info.ResponseHeader().Values("x-request-id"), info.ResponseTrailer().Values("x-request-id"))
	outcome := result{Message: response.Value, RequestIDs: ids}
	if failure, ok := errors.AsType[*connect.Error](err); ok {
		outcome.Code, outcome.Message = int(failure.Code()), failure.Message()
	} else if err != nil {
		outcome.Code, outcome.Message = int(connect.CodeOf(err)), err.Error()
	}
	return outcome
}

func exchange(ctx context.Context, client *connect.Client, spec connect.Spec, request, response any) error {
	if spec.StreamType == connect.StreamTypeUnary {
		return client.CallUnary(ctx, spec, request, response)
	}
	stream, err := client.CallServerStream(ctx, spec, request)
	for err == nil {
		err = stream.Receive(response)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}
