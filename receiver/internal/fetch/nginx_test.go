//go:build unix

package fetch

import (
	"context"
	"crypto/md5" //nolint:gosec // Content-MD5
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/sender"
)

// nginx runs one server block with dir as its prefix, and returns its URL.
func nginx(t *testing.T, dir, directives string) string {
	t.Helper()
	program := "/usr/sbin/nginx"
	if _, err := os.Stat(program); err != nil {
		program = testenv.Tool(t, "nginx")
	}
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	listener.Close() // only its port was wanted
	config := fmt.Sprintf(`daemon off; master_process off; user root root; pid pid; error_log stderr error; events {}
		http {
			access_log off; client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
			proxy_cache_path cache keys_zone=repair:1m;
			server { listen %s; %s }
		}`, listener.Addr(), directives)
	if err := os.WriteFile(filepath.Join(dir, "nginx.conf"), []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	cmd := exec.CommandContext(ctx, program, "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	cmd.Stderr = t.Output()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	gone := make(chan struct{})
	go func() { err = cmd.Wait(); close(gone) }()
	t.Cleanup(func() { stop(); <-gone })
	for {
		if conn, err := new(net.Dialer).DialContext(ctx, "tcp", listener.Addr().String()); err == nil {
			conn.Close()
			return "http://" + listener.Addr().String()
		}
		select {
		case <-gone:
			t.Fatalf("nginx: %v", err)
		case <-time.After(5 * time.Millisecond):
		}
	}
}

const oddName = "a b/100% #1+2&3=ファイル"

var oddFiles = []flute.File{
	{OTI: reedSolomon(4<<20+1, 256, 200)},
	{OTI: reedSolomon(100_000, 256, 200), ContentEncoding: "gzip"},
	{OTI: fec.OTI{ID: fec.Raptor, TransferLength: 700_001, SymbolLength: 1400, Blocks: 2, SubBlocks: 3, Alignment: 4}},
}

func TestNginxAsAPlainWebServer(t *testing.T) {
	dir, source := t.TempDir(), newSource(t, sender.Config{})
	base := nginx(t, dir, "root www; location /one/ { alias www/; max_ranges 1; } location /none/ { alias www/; max_ranges 0; }")
	for i, file := range oddFiles {
		file, content := source.Add(file)
		name := fmt.Sprint(oddName, i)
		path := filepath.Join(dir, "www", name)
		if file.ContentEncoding != "" {
			path += ".gz"
		}
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, content, 0o600)); err != nil {
			t.Fatal(err)
		}
		sum := md5.Sum(content) //nolint:gosec // Content-MD5, which nginx refuses as a tag
		file.MD5 = sum[:]
		for _, prefix := range []string{"/", "/one/", "/none/"} {
			file.Alternates[0] = []string{base + (&url.URL{Path: prefix + name}).EscapedPath()}
			for _, loss := range []float64{0.005, 0.2, 1} {
				repairExactly(t, Servers{}, file, content, scatter(seeded(), file.OTI, loss))
			}
		}
	}
}

func TestNginxAsACache(t *testing.T) {
	source := newSource(t, sender.Config{})
	var fetches atomic.Int32
	origin := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/repair" {
			fetches.Add(1)
		}
		source.ServeHTTP(w, r)
	})
	servers := Servers{Base: nginx(t, t.TempDir(), "location / { proxy_pass "+origin+"; proxy_cache repair; proxy_cache_lock on; }")}
	rng := seeded()
	for _, file := range oddFiles {
		fetches.Store(0)
		file.Location = flute.FileLocation(oddName) // each replaces the one before, which stays in the cache
		file, content := source.Add(file)
		for _, loss := range []float64{0.2, 0.05, 1, 0.2} {
			repairExactly(t, servers, file, content, scatter(rng, file.OTI, loss))
		}
		if fetches.Load() != 1 {
			t.Errorf("%+v: the cache asked %d times for one file", file.OTI, fetches.Load())
		}
	}
}

func TestNginxAsACacheAtAnAlternateLocation(t *testing.T) {
	source := newSource(t, sender.Config{})
	servers := Servers{Base: serve(t, source.ServeHTTP)}
	cache := nginx(t, t.TempDir(), "location / { proxy_pass "+servers.Base+"; proxy_cache repair; proxy_cache_lock on; }")
	described := flute.File{Location: flute.FileLocation(oddName), OTI: reedSolomon(100_000, 256, 200)}
	described.Alternates[0] = []string{fileURL(cache, described.Location)}
	file, content := source.Add(described)
	for _, loss := range []float64{1, 0.05, 0.2} {
		repairExactly(t, servers, file, content, scatter(seeded(), file.OTI, loss))
	}
	if n := source.Stats().Requests; n != 1 {
		t.Errorf("%d requests passed the cache", n)
	}
	newer, content := source.Add(described) // of the same length, and with no tag in the FDT
	repairExactly(t, servers, newer, content, scatter(seeded(), file.OTI, 0.2))
}
