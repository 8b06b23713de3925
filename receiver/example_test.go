package receiver_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"os"
	"time"

	"example.com/flutecast/receiver"
)

// Receive for a minute what "flutecast send --iface eth0" sends.
func Example() {
	r, err := receiver.New(receiver.Config{
		Dir:       "incoming",
		Interface: "eth0",
		OnFile: func(res receiver.Result) {
			if res.Status.Delivered() {
				fmt.Println("got", res.Path)
			} else {
				fmt.Println(res.Location, "is", res.Status, res.Err)
			}
		},
	})
	if err != nil {
		log.Print(err)
		return
	}
	defer r.Close()
	if _, err := r.Join(receiver.Session{Group: netip.MustParseAddrPort("239.192.70.67:4001"), AnyTSI: true}); err != nil {
		log.Print(err)
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := r.Run(ctx); err != nil {
		log.Print(err)
	}
}

// Write one stream or file to standard output, as "flutecast recv --out -" does.
func Example_output() {
	r, err := receiver.New(receiver.Config{Output: os.Stdout, Interface: "eth0"})
	if err != nil {
		log.Print(err)
		return
	}
	defer r.Close()
	if _, err = r.Join(receiver.Session{Group: netip.MustParseAddrPort("239.192.70.67:4001"), AnyTSI: true}); err == nil {
		err = r.Run(context.Background())
	}
	if err != nil {
		log.Print("the output is not whole: ", err)
	}
}
