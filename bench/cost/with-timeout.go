// Prints Go's version, and the nanoseconds that it takes for WithTimeout and cancel, as the median of nine rounds.
package main

import (
	"context"
	"fmt"
	"runtime"
	"sort"
	"time"
)

func main() {
	const runs = 200000
	parent, stop := context.WithCancel(context.Background())
	defer stop()
	rounds := make([]int, 9)
	for round := range rounds {
		start := time.Now()
		for i := 0; i < runs; i++ {
			_, cancel := context.WithTimeout(parent, time.Second)
			cancel()
		}
		rounds[round] = int(time.Since(start).Nanoseconds() / runs)
	}
	sort.Ints(rounds)
	fmt.Println(runtime.Version(), rounds[4])
}
