package main

import (
	"bufio"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/xmb"
)

// server is a running "flutecast serve" with one service.
type server struct {
	*xmb.Client
	bench   *bench
	process *exec.Cmd
	service int
}

// serve takes the YAML of the configuration's bmsc section.
func (b *bench) serve(ctx context.Context, section string) (*server, error) {
	if err := os.WriteFile(filepath.Join(b.dir, "flutecast.yaml"), []byte("bmsc: {"+section+"}\n"), 0o600); err != nil {
		return nil, err
	}
	s := &server{bench: b}
	url, err := s.start(ctx, "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s.Client = &xmb.Client{URL: url}
	if s.service, err = s.CreateService(ctx); err != nil {
		s.kill()
		return nil, err
	}
	return s, nil
}

func (s *server) start(ctx context.Context, listen string) (url string, err error) {
	dir := s.bench.dir
	s.process = exec.CommandContext(ctx, s.bench.binary, "serve", "--json", "--listen", listen,
		"--data", filepath.Join(dir, "data"), "--config", filepath.Join(dir, "flutecast.yaml"))
	var log strings.Builder
	s.process.Stderr = &log
	stdout, err := s.process.StdoutPipe()
	if err == nil {
		err = s.process.Start()
	}
	if err != nil {
		return "", err
	}
	var ready struct{ URL string }
	line, _ := bufio.NewReader(stdout).ReadBytes('\n')
	if json.Unmarshal(line, &ready) != nil {
		s.kill()
		return "", fmt.Errorf("the server did not start: %s", &log)
	}
	return ready.URL, nil
}

// kill sends SIGKILL.
func (s *server) kill() {
	if s.process.Process != nil {
		_, _ = s.process.Process.Kill(), s.process.Wait()
	}
}

// session creates a Push session that has not started.
func (s *server) session(ctx context.Context, settings xmb.Session) (xmb.Session, error) {
	id, err := s.CreateSession(ctx, s.service)
	if err != nil {
		return settings, err
	}
	settings.Files = &xmb.FilesSession{IngestMode: xmb.IngestPush}
	return s.PatchSession(ctx, s.service, id, settings)
}

func (s *server) activate(ctx context.Context, session xmb.Session) error {
	_, err := s.PatchSession(ctx, s.service, session.ID, xmb.Session{Start: time.Now().Unix()})
	return err
}

// awaitSent returns once that many files have been sent.
func (s *server) awaitSent(ctx context.Context, cursor *string, files int) error {
	for files > 0 {
		list, next, err := s.Notifications(ctx, *cursor, time.Minute)
		if err != nil {
			return err
		}
		if len(list) == 0 {
			return errors.New("nothing happened for a minute")
		}
		for _, n := range list {
			if n.Name == xmb.FileSuccessfullySent {
				files--
			}
		}
		*cursor = next
	}
	return nil
}

// upload returns a file of random bytes that depend on the seed alone.
func upload(name string, seed uint64, size int64) xmb.Upload {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	return xmb.Upload{Name: name, Size: size, Body: io.LimitReader(rand.NewChaCha8(key), size)}
}

// watch calls see with each data packet of the sessions, until stop has returned.
func watch(sessions []xmb.Session, see func(*flute.Packet, time.Time)) (stop func() mcast.Stats, err error) {
	listener, err := mcast.Listen(mcast.ListenerConfig{})
	if err != nil {
		return nil, err
	}
	for _, session := range sessions {
		if err := listener.Join(netip.MustParseAddrPort(session.Delivery.Group), netip.Addr{}); err != nil {
			return nil, errors.Join(err, listener.Close())
		}
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		var p flute.Packet
		for batch := range listener.Batches() {
			now := time.Now()
			for _, item := range batch.Items {
				for datagram := range item.All() {
					if p.Parse(datagram) == nil && p.TOI != 0 {
						see(&p, now)
					}
				}
			}
			batch.Release()
		}
	}()
	return func() mcast.Stats {
		stats := listener.Stats()
		_ = listener.Close()
		<-done
		return stats
	}, nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
