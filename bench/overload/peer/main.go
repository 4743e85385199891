// The benchmark's pool behind failsafe-go's adaptive limiter with its defaults, as a gRPC server.
// Its arguments are the pool's slots and the milliseconds of a call. It prints its port.
// With no slots, a call takes the time in its x-ms header.
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/failsafe-go/failsafe-go/adaptivelimiter"
)

func main() {
	count, _ := strconv.Atoi(os.Args[1])
	ms, _ := strconv.Atoi(os.Args[2])
	slots := make(chan struct{}, count)
	limiter := adaptivelimiter.NewWithDefaults[any]()

	work := func(ctx context.Context, path string, ms int) error {
		if strings.HasSuffix(path, "/Check") {
			return nil
		}
		if count > 0 && strings.HasSuffix(path, "/Unary") {
			select {
			case slots <- struct{}{}:
				defer func() { <-slots }()
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		select {
		case <-time.After(time.Duration(ms) * time.Millisecond):
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}

	serve := func(w http.ResponseWriter, r *http.Request) {
		ctx := r.Context()
		if left, err := strconv.Atoi(strings.TrimSuffix(r.Header.Get("grpc-timeout"), "m")); err == nil {
			var cancel context.CancelFunc
			ctx, cancel = context.WithTimeout(ctx, time.Duration(left)*time.Millisecond)
			defer cancel()
		}
		io.Copy(io.Discard, r.Body)
		status := "8"
		if permit, ok := limiter.TryAcquirePermit(); ok {
			status = "0"
			told, _ := strconv.Atoi(r.Header.Get("x-ms"))
			if work(ctx, r.URL.Path, ms+told) != nil {
				status = "4"
			}
			permit.Record()
		}
		w.Header().Set("content-type", "application/grpc")
		w.Header().Set("grpc-status", status)
	}

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(listener.Addr().(*net.TCPAddr).Port)
	// It ends with the benchmark, which holds its input open.
	go func() {
		io.Copy(io.Discard, os.Stdin)
		os.Exit(0)
	}()
	server := http.Server{Handler: http.HandlerFunc(serve), Protocols: new(http.Protocols)}
	server.Protocols.SetUnencryptedHTTP2(true)
	server.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: 100_000}
	log.Fatal(server.Serve(listener))
}
