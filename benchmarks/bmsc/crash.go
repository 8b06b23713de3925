package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"example.com/flutecast/receiver"
	"example.com/flutecast/xmb"
)

const crashPushers = 3

// crash kills the server while files are being pushed and sent, and then looks for
// every file that was acknowledged. One receiver has multicast alone, so repair
// cannot hide a file that was not sent.
func (b *bench) crash(ctx context.Context) error {
	s, err := b.serve(ctx, "session-rate: 200M, repair-backoff: 100ms")
	if err != nil {
		return err
	}
	defer s.kill()
	session, err := s.session(ctx, xmb.Session{Start: time.Now().Unix()})
	if err != nil {
		return err
	}
	bundle, err := s.Announcement(ctx, session.Files.SAFileURL)
	if err != nil {
		return err
	}
	receivers := []receiver.Config{
		{Dir: filepath.Join(b.dir, "multicast only"), NoRepair: true},
		{Dir: filepath.Join(b.dir, "20% loss and repair"), Drop: func() bool { return rand.IntN(5) == 0 }},
	}
	for _, cfg := range receivers {
		stop, err := receive(ctx, cfg, bundle)
		if err != nil {
			return err
		}
		defer stop()
	}

	pushing, stopPushing := context.WithCancel(ctx)
	load := &pushLoad{acknowledged: map[uint64]int64{}}
	var pushers sync.WaitGroup
	for i := range uint64(crashPushers) {
		pushers.Go(func() { load.run(pushing, s, session, b.seed<<32+i) })
	}
	busy, err := b.killRepeatedly(ctx, s, session)
	stopPushing()
	pushers.Wait()
	if err != nil {
		return err
	}
	note("%d kills cut %d pushes short; after %d the server still had files to send", b.kills, load.cut, busy)
	for _, cfg := range receivers {
		missing := awaitFiles(ctx, cfg.Dir, load.acknowledged)
		b.judge(missing == 0 && len(load.acknowledged) > 0, "%s: %d of %d acknowledged files are missing or wrong",
			filepath.Base(cfg.Dir), missing, len(load.acknowledged))
	}
	return nil
}

func (b *bench) killRepeatedly(ctx context.Context, s *server, session xmb.Session) (busy int, err error) {
	rng := rand.New(rand.NewPCG(b.seed, 0))
	for range b.kills {
		if err := sleep(ctx, time.Duration(rng.IntN(400_000))*time.Microsecond); err != nil {
			return 0, err
		}
		s.kill()
		if _, err := s.start(ctx, strings.TrimPrefix(s.URL, "http://")); err != nil {
			return 0, err
		}
		files, err := s.Files(ctx, s.service, session.ID)
		if err != nil {
			return 0, err
		}
		for _, f := range files {
			if f.Status != xmb.FileSent {
				busy++
				break
			}
		}
	}
	return busy, nil
}

// pushLoad pushes files, each named after its seed.
type pushLoad struct {
	mu           sync.Mutex
	acknowledged map[uint64]int64 // sizes
	cut          int              // pushes that the server had begun to read
}

func (l *pushLoad) run(ctx context.Context, s *server, session xmb.Session, seed uint64) {
	rng := rand.New(rand.NewPCG(seed, 1))
	for ; ctx.Err() == nil; seed += crashPushers {
		size := rng.Int64N(2 << 20 >> rng.IntN(8))
		file := upload(fmt.Sprint(seed), seed, size)
		body := &slowBody{Reader: file.Body}
		file.Body = body
		err := s.Push(ctx, session.Files.PushURL, file)
		l.mu.Lock()
		if err == nil {
			l.acknowledged[seed] = size
		} else if body.begun.Load() && ctx.Err() == nil {
			l.cut++
		}
		l.mu.Unlock()
		_ = sleep(ctx, 10*time.Millisecond)
	}
}

// slowBody stretches a push, so that kills land inside it.
type slowBody struct {
	io.Reader
	begun atomic.Bool
}

func (b *slowBody) Read(p []byte) (int, error) {
	b.begun.Store(true)
	time.Sleep(2 * time.Millisecond)
	return b.Reader.Read(p)
}

func receive(ctx context.Context, cfg receiver.Config, bundle []byte) (stop func(), err error) {
	r, err := receiver.New(cfg)
	if err != nil {
		return nil, err
	}
	if _, err := r.JoinAnnouncement(bundle); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan error)
	go func() { done <- r.Run(ctx) }()
	return func() {
		cancel()
		if err := errors.Join(<-done, r.Close()); err != nil {
			note("receiver: %v", err)
		}
	}, nil
}

// awaitFiles returns how many files are absent or wrong once none has come for a while.
func awaitFiles(ctx context.Context, dir string, sizes map[uint64]int64) (missing int) {
	left := maps.Clone(sizes)
	for progress := time.Now(); len(left) > 0 && time.Since(progress) < 15*time.Second && sleep(ctx, 100*time.Millisecond) == nil; {
		for seed, size := range left {
			got, err := os.ReadFile(filepath.Join(dir, fmt.Sprint(seed)))
			if err != nil {
				continue
			}
			if want, _ := io.ReadAll(upload("", seed, size).Body); !bytes.Equal(got, want) {
				missing++
			}
			delete(left, seed)
			progress = time.Now()
		}
	}
	return missing + len(left)
}
