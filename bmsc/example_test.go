package bmsc_test

import (
	"context"
	"fmt"
	"log"
	"net/http/httptest"
	"os"
	"strings"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/xmb"
)

// A BM-SC inside another program. With no Interface it sends on loopback only.
func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "bmsc"))
	defer os.RemoveAll(dir)

	web := httptest.NewUnstartedServer(nil)
	server := must(bmsc.Open(ctx, bmsc.Config{Dir: dir, BaseURL: "http://" + web.Listener.Addr().String()}))
	defer server.Close()
	web.Config.Handler = server
	web.Start()
	defer web.Close()

	client := &xmb.Client{URL: web.URL}
	service := must(client.CreateService(ctx))
	session := must(client.PatchSession(ctx, service, must(client.CreateSession(ctx, service)), xmb.Session{
		Start: time.Now().Unix(),
		Files: &xmb.FilesSession{IngestMode: xmb.IngestPush},
	}))
	if err := client.Push(ctx, session.Files.PushURL, xmb.Upload{Name: "hello.txt", Body: strings.NewReader("hello")}); err != nil {
		log.Panic(err)
	}

	for cursor := ""; ; {
		list, next, err := client.Notifications(ctx, cursor, time.Minute)
		cursor = must(next, err)
		for _, n := range list {
			if n.Name == xmb.FileSuccessfullySent {
				fmt.Println("sent", n.Information["file-display-url"])
				return
			}
		}
	}
	// Output: sent file:///hello.txt
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}
