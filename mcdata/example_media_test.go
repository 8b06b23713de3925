package mcdata_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

func ExampleClient_OpenSession() {
	ctx := context.Background()
	client := &mcdata.Client{URL: "http://127.0.0.1:8080", Token: os.Getenv("FLUTECAST_TOKEN")}
	session, err := client.OpenSession(ctx, wire.Request{Group: "sip:fire@example.org"}, mcdata.SessionConfig{
		OnMessage: func(r wire.Request) bool {
			fmt.Printf("%q: %q\n", r.From, r.Payload)
			return true
		},
	})
	if err != nil {
		log.Print(err)
		return
	}
	defer session.Close()
	if _, err := session.Send(ctx, wire.Request{Payload: []byte("Who is at the north gate?")}); err != nil {
		log.Print(err)
		return
	}
	<-session.Done()
}

func ExampleOffNetwork() {
	client := &mcdata.OffNetwork{User: "sip:unit1@example.org", Key: "group.key", Interface: "wlan0"}
	request := wire.Request{Group: "sip:fire@example.org", Disposition: wire.WantCompleted}
	sent, err := client.SendFile(context.Background(), "map.pdf", request, mcdata.OffNetworkOptions{})
	if err != nil {
		log.Print(err)
	}
	for _, report := range sent.Reports {
		fmt.Printf("%q: %s\n", report.User, report.Status)
	}
}
