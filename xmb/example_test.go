package xmb_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"time"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/xmb"
)

// A server of one's own that broadcasts whatever is uploaded to it.
func ExampleClient() {
	ctx := context.Background()
	address, stop := startBMSC(ctx)
	defer stop()

	client := &xmb.Client{URL: address}
	service := must(client.CreateService(ctx, xmb.FeatureFilePush, xmb.FeatureMCExtension))
	session := must(client.PatchSession(ctx, service, must(client.CreateSession(ctx, service)), xmb.Session{
		Start: time.Now().Unix(),
		Files: &xmb.FilesSession{IngestMode: xmb.IngestPush, DisplayBaseURL: "http://example.org/maps/"},
		MC:    &xmb.MCExtension{ARPPriority: 5},
	}))

	routes := http.NewServeMux()
	routes.HandleFunc("PUT /maps/{name}", func(w http.ResponseWriter, r *http.Request) {
		upload := xmb.Upload{Name: r.PathValue("name"), Body: r.Body, Size: r.ContentLength}
		if err := client.Push(r.Context(), session.Files.PushURL, upload); err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
		}
	})
	// Devices join from the announcement.
	routes.Handle("GET /announcement", http.RedirectHandler(session.Files.SAFileURL, http.StatusFound))

	routes.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, "PUT", "/maps/north.txt", strings.NewReader("hills")))
	for _, file := range must(client.Files(ctx, service, session.ID)) {
		fmt.Println(session.State, file.DisplayURL, file.Size)
	}
	// Output: Session Active http://example.org/maps/north.txt 5
}

// startBMSC stands for any BM-SC. This one sends on loopback only.
func startBMSC(ctx context.Context) (address string, stop func()) {
	dir, web := must(os.MkdirTemp("", "bmsc")), httptest.NewUnstartedServer(nil)
	server := must(bmsc.Open(ctx, bmsc.Config{Dir: dir, BaseURL: "http://" + web.Listener.Addr().String()}))
	web.Config.Handler = server
	web.Start()
	return web.URL, func() {
		web.Close()
		_ = server.Close()
		_ = os.RemoveAll(dir)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}
