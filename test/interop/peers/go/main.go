// The Go peers. test/support/peer-suite.ts says what they must do, and programs.ts how they are run.
// The first argument is the stack: "grpc", or "connect/" and a protocol.
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"net"
	"os"
	"strconv"
	"strings"
	"time"
)

const service = "/probe.v1.ProbeService/"

type object = map[string]any

// A stack is an RPC library as server and as client.
type stack interface {
	// serve answers each call with `handle`, and returns what begins a graceful stop.
	serve(listener net.Listener, handle handler) (stop func())
	call(ctx context.Context, url, method, text string, headers map[string]string) result
}

type handler func(ctx context.Context, method, text string, headers map[string]string) result

type result struct {
	Number     string   `json:"number"`
	Code       int      `json:"code"`
	Message    string   `json:"message"`
	RequestIDs []string `json:"requestIds"`
}

var released = make(chan struct{})

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func report(value any) {
	must(os.Stdout.Write(append(must(json.Marshal(value)), '\n')))
}

func answer(ctx context.Context, _, text string, headers map[string]string) result {
	deadline, _ := ctx.Deadline()
	report(object{"leftMs": time.Until(deadline).Milliseconds(), "headers": headers})
	switch text {
	case "fail":
		return result{Code: 5, Message: "gone"}
	case "hang":
		<-ctx.Done()
		report("ended")
	case "hold":
		<-released
	}
	return result{Message: text}
}

func serve(rpc stack, port string, handle handler) {
	listener := must(net.Listen("tcp", "127.0.0.1:"+port))
	stop := rpc.serve(listener, handle)
	report("http://" + listener.Addr().String())
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if lines.Text() == "stop" {
			go stop()
		} else {
			close(released)
		}
	}
}

func call(rpc stack) {
	cancels := map[string]context.CancelFunc{}
	report("ready")
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		order := strings.Fields(lines.Text())
		if len(order) == 1 {
			cancels[order[0]]()
			continue
		}
		headers := map[string]string{}
		for _, header := range order[5:] {
			name, value, _ := strings.Cut(header, "=")
			headers[name] = value
		}
		timeout := time.Duration(must(strconv.Atoi(order[4]))) * time.Millisecond
		ctx, cancel := context.WithTimeout(context.Background(), timeout)
		cancels[order[0]] = cancel
		go func() {
			outcome := rpc.call(ctx, order[1], order[2], order[3], headers)
			outcome.Number = order[0]
			report(outcome)
		}()
	}
}

func main() {
	var rpc stack = &grpcStack{}
	if protocol, ok := strings.CutPrefix(os.Args[1], "connect/"); ok {
		rpc = newConnectStack(protocol, os.Args[2] == "relay")
	}
	switch os.Args[2] {
	case "serve":
		serve(rpc, os.Args[3], answer)
	case "relay":
		// Only the context goes on, so every header that arrives below is otelconnect's work.
		serve(rpc, "0", func(ctx context.Context, method, text string, _ map[string]string) result {
			return rpc.call(ctx, os.Args[3], method, text, nil)
		})
	default:
		call(rpc)
	}
}
