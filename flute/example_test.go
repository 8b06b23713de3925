package flute_test

import (
	"fmt"
	"io"
	"log"
	"net/netip"
	"strings"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
)

type text struct {
	io.ReaderAt
	io.Closer
}

type printer struct{}

func (printer) Symbols(sbn, esi int, data []byte) { fmt.Printf("symbol %d.%d: %q\n", sbn, esi, data) }
func (printer) Ended()                            { fmt.Println("ended") }
func (printer) Release()                          {}

// A sender wired straight to a receiver.
func Example() {
	const content = "hello, world"
	plans, err := fec.Policy{Code: fec.CodeNone, SymbolLength: 8}.Plan([]int64{int64(len(content))}, 0.001)
	if err != nil {
		log.Fatal(err)
	}
	sender, err := flute.NewSender(flute.SenderConfig{TSI: 1})
	if err != nil {
		log.Fatal(err)
	}
	_, err = sender.Add(flute.Source{
		File: flute.File{Location: flute.FileLocation("hello.txt"), ContentLength: int64(len(content))},
		Plan: plans[0],
		Open: func() (flute.Content, error) { return text{strings.NewReader(content), io.NopCloser(nil)}, nil },
	})
	if err != nil {
		log.Fatal(err)
	}
	receiver := flute.NewReceiver(flute.ReceiverConfig{Open: func(_ *flute.Session, f flute.File) flute.Object {
		fmt.Println("described:", f.Location)
		return printer{}
	}})

	var batch flute.Batch
	for done := false; !done; {
		done = sender.Fill(&batch, time.Now(), 64<<10).IsZero()
		data := batch.Data
		for _, n := range batch.Lengths {
			receiver.Push(netip.AddrPort{}, netip.AddrPort{}, data[:n], time.Now())
			data = data[n:]
		}
	}
	// Output:
	// described: file:///hello.txt
	// symbol 0.0: "hello, w"
	// symbol 0.1: "orld"
	// ended
}
