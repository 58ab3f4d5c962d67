package scan

import (
	"cmp"
	"context"
	"errors"
	"io"
)

// chunkSize is large enough that handing a chunk from one processor to another costs next to nothing.
const chunkSize = 512 << 10

// readAhead calls use for each piece of r, and meanwhile reads or decompresses the next. A read that is under
// way when use fails is left to end by itself.
func readAhead(ctx context.Context, r io.Reader, use func([]byte) error) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var readErr error // belongs to the goroutine until filled is closed
	filled := make(chan []byte, 1)
	go func() {
		defer close(filled)
		var buffers [3][]byte // one in use, one waiting, one being filled
		for i := 0; readErr == nil; i = (i + 1) % len(buffers) {
			if buffers[i] == nil {
				buffers[i] = make([]byte, chunkSize)
			}
			var n int
			n, readErr = r.Read(buffers[i])
			select {
			case filled <- buffers[i][:n]:
			case <-ctx.Done():
				return
			}
		}
	}()
	for chunk := range filled {
		if err := use(chunk); err != nil {
			return err
		}
	}
	if errors.Is(readErr, io.EOF) {
		return nil
	}
	return cmp.Or(readErr, ctx.Err())
}
