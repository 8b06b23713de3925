package mcdata_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"os"
	"path/filepath"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

// A message waits at the server until its recipient listens.
func Example() {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()
	dir, err := os.MkdirTemp("", "mcdata")
	if err != nil {
		log.Panic(err)
	}
	defer os.RemoveAll(dir)

	web := httptest.NewUnstartedServer(nil)
	server, err := mcdata.Open(ctx, mcdata.Config{
		Dir:     filepath.Join(dir, "server"),
		BaseURL: "http://" + web.Listener.Addr().String(),
		Users:   []mcdata.User{{ID: "sip:chief@example.org", Token: "one"}, {ID: "sip:unit1@example.org", Token: "two"}},
	})
	if err != nil {
		log.Panic(err)
	}
	web.Config.Handler = server
	web.Start()
	defer web.Close()
	defer server.Close()

	chief := &mcdata.Client{URL: web.URL, Token: "one"}
	if _, err := chief.SendMessage(ctx, wire.Request{To: "sip:unit1@example.org", Payload: []byte("Road closed")}); err != nil {
		log.Panic(err)
	}

	unit := &mcdata.Client{URL: web.URL, Token: "two"}
	err = unit.Listen(ctx, mcdata.ListenConfig{
		Dir: filepath.Join(dir, "inbox"),
		OnMessage: func(r wire.Request) (read bool) {
			fmt.Printf("%s: %s\n", r.From, r.Payload)
			stop()
			return true
		},
	})
	if err != nil {
		log.Panic(err)
	}
	// Output: sip:chief@example.org: Road closed
}
