package flute

import (
	"runtime"
	"testing"
)

func TestIdleEncodersAreReusedAndThenFreed(t *testing.T) {
	pool := encoderPool{slots: make(chan struct{}, 1)}
	e := pool.get()
	e.block = make([]byte, 1)
	pool.put(e)
	if pool.get() != e {
		t.Fatal("the idle encoder was not reused")
	}
	pool.put(e)
	for range 3 {
		runtime.GC()
	}
	if pool.get().block != nil {
		t.Error("an encoder that lay idle kept its memory")
	}
}
