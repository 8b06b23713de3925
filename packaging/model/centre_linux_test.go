package model

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"example.com/flutecast/bmsc"
	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/xmb"
)

var centrePaths = []string{"feed/x", "feed/y", "feed/z"}

// centre is a BM-SC with one session, and on the same host the provider that pushes to it.
type centre struct {
	*world
	host     *host
	disk     disk
	url, dir string
	provider *xmb.Client
	running  *process // nil while it is stopped

	service, session         int
	pushURL, announcementURL string
	// promised has each file's last push, if that was acknowledged.
	promised map[string]promise
}

type promise struct {
	content   version
	evictable bool // the disk has been full since
}

func (w *world) newCentre() *centre {
	c := &centre{world: w, host: w.newHost("centre"), disk: w.newDisk("centre"), promised: map[string]promise{}}
	_, addr := c.host.Interface()
	c.url, c.dir = fmt.Sprintf("http://%v:8080", addr), filepath.Join(c.disk.root, "data")
	c.provider = &xmb.Client{URL: c.url, HTTP: c.host.client()}
	w.atEnd(func() { c.stop(false) })
	w.must(c.launch())

	ctx := context.Background()
	var err error
	c.service, err = c.provider.CreateService(ctx)
	w.must(err)
	c.session, err = c.provider.CreateSession(ctx, c.service)
	w.must(err)
	session, err := c.provider.PatchSession(ctx, c.service, c.session, xmb.Session{
		Start: time.Now().Unix(), MaxIngestBitrate: pick[float64](w, 60, 300, 10000),
		Files: &xmb.FilesSession{IngestMode: xmb.IngestPush}, Delivery: &xmb.Delivery{Rate: pick(w, "fixed", "fixed", "auto")},
	})
	if w.must(err); err == nil {
		w.say("the BM-SC's session: %v kbit/s, %s", session.MaxIngestBitrate, session.Delivery.Rate)
		c.pushURL, c.announcementURL = session.Files.PushURL, session.Files.SAFileURL
	}
	return c
}

// launch starts the server, unless it runs. It may fail on a full disk.
func (c *centre) launch() error {
	if c.running != nil {
		return nil
	}
	server, err := bmsc.Open(context.Background(), bmsc.Config{
		Dir: c.dir, BaseURL: c.url, Interface: c.host.name, SigningKey: c.signingKey(), Logger: c.logger("BM-SC"),
	})
	if c.say("the BM-SC starts: %v", err); err != nil {
		return err
	}
	web, listener := &http.Server{Handler: server}, c.host.listen(8080)
	c.running = c.start("the BM-SC", func(ctx context.Context) {
		defer server.Close()
		context.AfterFunc(ctx, func() { web.Close() })
		_ = web.Serve(listener) // it ends with Close
	})
	return nil
}

func (c *centre) stop(kill bool) {
	if p := c.running; p != nil {
		c.say("the BM-SC is stopped; killed: %t", kill)
		c.running = nil
		c.end(p, kill, c.host, c.disk, c.dir)
		c.provider.HTTP.CloseIdleConnections()
	}
}

// call makes a request of the provider's, while the story goes on.
func (c *centre) call(what string, request func(context.Context) error) (err error) {
	p := c.start(what, func(ctx context.Context) { err = request(ctx) })
	if !c.until(time.Minute, p.ended) && !c.failed() {
		c.fail("the BM-SC has not answered within a minute: %s", what)
	}
	p.stop()
	<-p.done
	c.say("%s: %v", what, err)
	return err
}

func (c *centre) push() {
	path := pick(c.world, centrePaths...)
	next, rounds := promise{content: c.newVersion(path)}, pick(c.world, 1, 1, 2)
	if c.call(fmt.Sprintf("the provider pushes %s, %s", path, c.describe(path, next.content)), func(ctx context.Context) error {
		return c.provider.Push(ctx, c.pushURL, xmb.Upload{Name: path, Body: strings.NewReader(next.content), Size: int64(len(next.content)), Repetitions: rounds})
	}) == nil {
		c.promised[path] = next
		c.counts["pushes"]++
	} else if c.running != nil { // it may have taken either
		delete(c.promised, path)
	}
}

func (c *centre) cancel() {
	if path := pick(c.world, centrePaths...); c.running != nil {
		delete(c.promised, path)
		_ = c.call("the provider cancels "+path, func(ctx context.Context) error { return c.provider.Cancel(ctx, c.pushURL, path) }) // it may not be there
	}
}

func (c *centre) mayHaveEvicted() {
	for path, p := range c.promised {
		p.evictable = true
		c.promised[path] = p
	}
}

// forgetEvicted ends the promises of files that were sent, and then had to make room.
func (c *centre) forgetEvicted() {
	spool := slices.Collect(maps.Values(c.read(filepath.Join(c.dir, "spool"), "")))
	maps.DeleteFunc(c.promised, func(_ string, p promise) bool {
		return p.evictable && (p.content == "" || !slices.ContainsFunc(spool, func(blob []byte) bool { return string(blob) == p.content }))
	})
}

// owed returns a file that has not reached a receiver, or "". One that its user has since touched need not come again.
func (c *centre) owed(has func(*machine, string, version) bool) string {
	for _, m := range c.machines {
		for _, path := range slices.Sorted(maps.Keys(c.promised)) {
			p := c.promised[path]
			if taken := !m.lastSeen[held{path, p.content}].IsZero() && !m.touched[path].IsZero(); !taken && !has(m, path, p.content) {
				return fmt.Sprintf("%s, %s, at %s", path, c.describe(path, p.content), m.name)
			}
		}
	}
	return ""
}

// confirmations checks that each stored report is true, and returns what each receiver has confirmed.
func (c *centre) confirmations() map[*machine][]held {
	var stored []xmb.Report
	c.must(c.call("the provider reads the reports", func(ctx context.Context) error {
		for after := ""; ; after = stored[len(stored)-1].ID {
			page, err := c.provider.Reports(ctx, c.service, c.session, after)
			if stored = append(stored, page...); err != nil || len(page) == 0 {
				return err
			}
		}
	}))
	all := map[*machine][]held{}
	for _, entry := range stored {
		reports, err := repair.ParseReports("application/xml", []byte(entry.Content))
		c.must(err)
		for _, r := range reports {
			for _, f := range r.Files {
				if m := c.machineNamed(r.Name); m != nil && f.Success {
					all[m] = append(all[m], c.confirmed(m, f))
				}
			}
		}
	}
	return all
}

func (c *centre) confirmed(m *machine, f repair.FileReport) held {
	path, _ := flute.LocationPath(f.URI)
	for _, v := range c.versions[path] {
		if string(binary.BigEndian.AppendUint64(nil, xxhash.Sum64String(v))) == string(f.XXH64) && !m.lastSeen[held{path, v}].IsZero() {
			return held{path, v}
		}
	}
	c.fail("%s has confirmed %s with the digest %x to the BM-SC, and never had it", m.name, f.URI, f.XXH64)
	return held{}
}
