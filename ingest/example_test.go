package ingest_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"

	"example.com/flutecast/ingest"
)

func Example() {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, "abc")
	}))
	defer origin.Close()

	dir, err := os.MkdirTemp("", "spool")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	spool, err := ingest.OpenSpool(dir, 1<<30)
	if err != nil {
		panic(err)
	}
	fetcher := ingest.Fetcher{Spool: spool, Client: origin.Client()}
	result, err := fetcher.Fetch(context.Background(), ingest.Request{URL: origin.URL})
	if err != nil {
		panic(err)
	}
	fmt.Printf("%d bytes, MD5 %x\n", result.File.Size, result.File.MD5)
	// Output: 3 bytes, MD5 900150983cd24fb0d6963f7d28e17f72
}
