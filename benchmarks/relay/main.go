// Command relay measures MCData file distribution on the media plane, on
// loopback: when a recipient gets its first byte, when the upload ends, and the
// server's peak memory. It fails if the relay waits for the upload, if the server
// passes 256 MiB, or if the copy differs.
//
//	go build -o flutecast ./cmd/flutecast && go run ./benchmarks/relay -binary ./flutecast
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"example.com/flutecast/benchmarks/internal/payload"
	"example.com/flutecast/benchmarks/internal/usage"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

const (
	maxResident = 256 << 20
	config      = `mcdata: {users: [{id: from, token: token-of-the-sender}, {id: to, token: token-of-the-recipient}]}`
)

func main() {
	size := units.Size(1 << 30)
	binary := flag.String("binary", "./flutecast", "the flutecast command")
	dir := flag.String("dir", "", "where the files go (default memory, if there is room)")
	flag.Var(&size, "size", "of the file")
	flag.Parse()
	if err := run(*binary, *dir, int64(size)); err != nil {
		fmt.Fprintln(os.Stderr, "relay:", err)
		os.Exit(1)
	}
}

func run(binary, dir string, size int64) error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	dir, err := payload.Scratch(dir, 3*size)
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	original, settings := filepath.Join(dir, "file"), filepath.Join(dir, "flutecast.yaml")
	if err := errors.Join(payload.Write(original, size, 1), os.WriteFile(settings, []byte(config), 0o600)); err != nil {
		return err
	}
	server := exec.CommandContext(ctx, binary, "serve", "--data", filepath.Join(dir, "data"), "--config", settings, "--listen", "127.0.0.1:0", "--json")
	printed, err := server.StdoutPipe()
	if err = cmp.Or(err, server.Start()); err != nil {
		return err
	}
	defer func() { cancel(); _ = server.Wait() }()
	var started struct{ URL string }
	if err := json.NewDecoder(printed).Decode(&started); err != nil {
		return fmt.Errorf("the server did not start: %w", err)
	}
	m, err := measure(ctx, started.URL, original, filepath.Join(dir, "out"))
	if err != nil {
		return err
	}
	resident := usage.PeakResident(server.Process.Pid)
	since := func(t time.Time) float64 { return t.Sub(m.file.Request.Time).Seconds() }
	fmt.Printf("%s\n%s via %s, in seconds after admission: first byte %.3f, upload stored %.3f, file published %.3f\nserver peak resident %s\n",
		usage.Machine(), units.FormatSize(size), m.file.Via, since(m.first), since(m.uploaded), since(m.published), units.FormatSize(resident))
	switch {
	case m.file.Via != wire.ViaMedia || m.first.IsZero() || !m.first.Before(m.uploaded):
		return errors.New("the file was not relayed during its upload")
	case resident > maxResident:
		return errors.New("the server took too much memory")
	}
	return payload.Verify(original, m.file.Path)
}

type measurement struct {
	first, uploaded, published time.Time
	file                       mcdata.ReceivedFile
}

func measure(ctx context.Context, url, original, out string) (m measurement, err error) {
	ctx, cancel := context.WithCancel(ctx)
	ready, listening, sent := make(chan struct{}), make(chan error, 1), make(chan error, 1)
	go func() {
		defer cancel()
		listening <- (&mcdata.Client{URL: url, Token: "token-of-the-recipient"}).Listen(ctx, mcdata.ListenConfig{
			Dir: out, Unicast: true, OnReady: func(wire.Profile) { close(ready) },
			OnFile: func(f mcdata.ReceivedFile) { m.file, m.published = f, time.Now(); cancel() },
		})
	}()
	select {
	case <-ready:
	case err := <-listening:
		return m, err
	}
	go func() {
		from := &mcdata.Client{URL: url, Token: "token-of-the-sender"}
		_, err := from.SendFile(context.WithoutCancel(ctx), original, wire.Request{To: "to", Via: wire.ViaMedia}, mcdata.FileOptions{})
		if m.uploaded = time.Now(); err != nil {
			cancel()
		}
		sent <- err
	}()
	m.first = firstByte(ctx, out)
	err = errors.Join(<-sent, <-listening)
	return m, cmp.Or(err, m.file.Err)
}

// firstByte returns when the recipient's work in progress is first seen not to be empty.
func firstByte(ctx context.Context, out string) time.Time {
	for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
		parts, _ := filepath.Glob(filepath.Join(out, ".flutecast", "mcdata", "*", "*"))
		for _, part := range parts {
			if info, err := os.Stat(part); err == nil && info.Size() > 0 {
				return time.Now()
			}
		}
	}
	return time.Time{}
}
