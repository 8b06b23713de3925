package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path"
	"path/filepath"
	"sync"
	"time"

	"example.com/flutecast/internal/units"
	"example.com/flutecast/receiver"
	"example.com/flutecast/xmb"
)

// station is one receiver of the broadcast.
type station struct {
	*receiver.Receiver
	name string
	link link

	mu      sync.Mutex
	results map[string]receiver.Result // by file name
	news    chan struct{}
}

// broadcast is the first part: xMB ingest, multicast, FEC and repair.
func (d *demo) broadcast(ctx context.Context) ([]Copy, error) {
	client := &xmb.Client{URL: d.url, Token: d.token, HTTP: d.http}
	service, err := client.CreateService(ctx)
	if err != nil {
		return nil, err
	}
	files, err := openSession(ctx, client, service)
	if err != nil {
		return nil, err
	}
	announcement, err := client.Announcement(ctx, files.SAFileURL)
	if err != nil {
		return nil, err
	}
	d.say("")
	d.say("1. Broadcast")
	d.say("A content provider opens an xMB session at %s.", units.FormatRate(d.rate()))
	d.say("Receivers that join it: %d. Each loses %s of the packets, at random.", d.Receivers, units.FormatShare(d.Loss))

	stations := make([]*station, d.Receivers)
	for i := range stations {
		var stop func()
		if stations[i], stop, err = d.startStation(ctx, fmt.Sprintf("receiver-%d", i+1), announcement); err != nil {
			return nil, err
		}
		defer stop()
	}
	for _, o := range d.originals {
		d.say("It pushes %s (%s, SHA-256 %.16s) by HTTP, and the BM-SC multicasts it once.", o.name, units.FormatSize(o.size), o.sha256)
		if err := push(ctx, client, files.PushURL, o); err != nil {
			return nil, fmt.Errorf("pushing %s: %w", o.path, err)
		}
	}
	for _, s := range stations {
		s.wait(ctx, len(d.originals))
	}
	var copies []Copy
	for _, o := range d.originals {
		for _, s := range stations {
			copies = append(copies, s.copyOf(o))
		}
	}
	return copies, ctx.Err()
}

func openSession(ctx context.Context, client *xmb.Client, service int) (*xmb.FilesSession, error) {
	if _, err := client.PatchService(ctx, service, xmb.Service{AnnouncementMode: xmb.AnnounceProvider}); err != nil {
		return nil, err
	}
	id, err := client.CreateSession(ctx, service)
	if err != nil {
		return nil, err
	}
	session, err := client.PatchSession(ctx, service, id, xmb.Session{
		Start: time.Now().Unix(),
		Files: &xmb.FilesSession{IngestMode: xmb.IngestPush, DisplayBaseURL: "http://demo.invalid/"},
	})
	return session.Files, err
}

func push(ctx context.Context, client *xmb.Client, pushURL string, o original) error {
	file, err := os.Open(o.path)
	if err != nil {
		return err
	}
	defer file.Close()
	return client.Push(ctx, pushURL, xmb.Upload{Name: o.name, Body: file, Size: o.size})
}

func (d *demo) startStation(ctx context.Context, name string, announcement []byte) (_ *station, stop func(), err error) {
	s := &station{name: name, link: link{loss: d.Loss}, results: map[string]receiver.Result{}, news: make(chan struct{}, 1)}
	s.Receiver, err = receiver.New(receiver.Config{Dir: filepath.Join(d.Out, name), Name: name, Drop: s.link.drop, OnFile: s.note, Logger: d.Logger})
	if err != nil {
		return nil, nil, err
	}
	if _, err := s.JoinAnnouncement(announcement); err != nil {
		return nil, nil, errors.Join(err, s.Close())
	}
	return s, start(ctx, func(ctx context.Context) { _ = errors.Join(s.Run(ctx), s.Close()) }), nil // copies are checked on disk
}

// start runs work until stop, which waits for it.
func start(ctx context.Context, work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	return func() { cancel(); running.Wait() }
}

func (s *station) note(r receiver.Result) {
	location, err := url.Parse(r.Location)
	if err != nil {
		return
	}
	s.mu.Lock()
	if name := path.Base(location.Path); !s.results[name].Status.Delivered() {
		s.results[name] = r
	}
	s.mu.Unlock()
	select {
	case s.news <- struct{}{}:
	default:
	}
}

// wait returns when each file has an outcome, or the receiver is stuck.
func (s *station) wait(ctx context.Context, files int) {
	for ctx.Err() == nil {
		s.mu.Lock()
		done := len(s.results) >= files
		s.mu.Unlock()
		if done {
			return
		}
		seen := s.link.seen.Load()
		select {
		case <-s.news:
		case <-ctx.Done():
		case <-time.After(patience):
			if time.Since(s.Stats().ProgressAt) > patience && s.link.seen.Load() == seen {
				return
			}
		}
	}
}

func (s *station) copyOf(o original) Copy {
	s.mu.Lock()
	r := s.results[o.name]
	s.mu.Unlock()
	c := Copy{
		Part: "broadcast", Receiver: s.name, Path: r.Path, Via: "multicast", Loss: s.link.measured(),
		RecoveredSymbols: r.RecoveredSymbols, RepairedBytes: r.RepairedBytes, Seconds: r.Elapsed.Seconds(),
	}
	switch {
	case !r.Status.Delivered():
		return o.check(c, cmp.Or(r.Err, errors.New("it did not arrive")))
	case r.Status == receiver.Unchanged:
		c.Via, c.Seconds = "already there", 0
	case r.ReceivedSymbols == 0 && r.RepairedBytes > 0:
		c.Via = "repair"
	}
	return o.check(c, nil)
}
