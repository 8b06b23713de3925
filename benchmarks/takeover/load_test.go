//go:build linux && !race

package takeover

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/lan"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/xmb"
)

var groups = []string{"sip:all@example.org", "sip:standing@example.org"}

// load is a content provider and an MCData user, and the receivers of both.
type load struct {
	*site
	xmb       *xmb.Client
	service   int
	session   xmb.Session
	receivers []*client // of the session
	members   []*client // of the groups

	mu     sync.Mutex
	serial int
	owed   map[string]bool // files and messages that were acknowledged
	sent   map[string]bool // as notifications have told
	counts map[string]int

	confirmed   map[string]map[string]bool // the receivers that have reported each file
	reportsRead string                     // the cursor
}

type client struct {
	*process
	out     string
	metrics string          // URL
	checked map[string]bool // files in out that are right
}

// contentOf makes a file from its name. One in forty takes seconds to send.
func contentOf(name string) []byte {
	source := rand.NewChaCha8(sha256.Sum256([]byte(name)))
	random := rand.New(source)
	content := make([]byte, random.IntN(1<<(8+random.IntN(12))))
	if random.IntN(40) == 0 {
		content = make([]byte, 3<<20)
	}
	source.Read(content)
	return content
}

func (s *site) newLoad() *load {
	l := &load{site: s, xmb: &xmb.Client{URL: s.url, Token: "maps", HTTP: s.client}, owed: map[string]bool{}, sent: map[string]bool{}, counts: map[string]int{}}
	l.confirmed = map[string]map[string]bool{}
	l.service, l.session = s.pushSession(l.xmb, xmb.Session{Start: time.Now().Unix(), MaxIngestBitrate: 12_000})
	l.receivers = []*client{
		l.receive("announced", "recv", "--announcement", l.session.Files.SAFileURL),
		l.receive("plain", "recv", "--group", l.session.Delivery.Group, "--repair-host", s.balancer.Addr),
		l.receive("channel", "recv", "--group", "239.192.70.68:4001", "--follow"),
	}
	if *floating { // like a device that has read the SDP once
		bundle, err := l.xmb.Announcement(s.Context(), l.session.Files.SAFileURL)
		fixed := filepath.Join(s.dir, "announcement")
		s.ok(errors.Join(err, os.WriteFile(fixed, bundle, 0o600)))
		l.receivers = append(l.receivers, l.receive("fixed", "recv", "--announcement", fixed))
	}
	for _, user := range []string{"bob", "cat"} {
		for _, group := range groups {
			s.ok((&mcdata.Client{URL: s.url, Token: user, HTTP: s.client}).SetAffiliation(s.Context(), group, true))
		}
		l.members = append(l.members, l.receive(user, "mcdata", "listen", "--server", s.url, "--token", user))
	}
	return l
}

func (s *site) pushSession(provider *xmb.Client, settings xmb.Session) (int, xmb.Session) {
	service, err := provider.CreateService(s.Context())
	s.ok(err)
	id, err := provider.CreateSession(s.Context(), service)
	s.ok(err)
	settings.Stop, settings.Files = time.Now().Add(24*time.Hour).Unix(), &xmb.FilesSession{IngestMode: xmb.IngestPush}
	session, err := provider.PatchSession(s.Context(), service, id, settings)
	s.ok(err)
	return service, session
}

func (l *load) receive(name string, args ...string) *client {
	c := &client{out: filepath.Join(l.dir, name), checked: map[string]bool{}}
	if args[0] == "recv" {
		l.serial++
		address := fmt.Sprint(l.remote.Addr, ":", 9100+l.serial)
		args, c.metrics = append(args, "--metrics-listen", address), "http://"+address+"/metrics"
	}
	args = slices.Concat([]string{l.binary}, args, []string{"--iface", lan.Interface, "--out", c.out})
	c.process = (&process{site: l.site, name: name, host: l.remote, args: args}).launch()
	return c
}

// bytesBy returns how much of use a receiver has had by "multicast" or "unicast", or -1.
func (c *client) bytesBy(way string) float64 {
	return c.site.metric(c.metrics, `flutecast_receiver_bytes_total{path="`+way+`"}`)
}

// start offers files and messages until the result is called, which waits for those under way.
func (l *load) start() (stop func()) {
	active, cancel := context.WithCancel(l.Context())
	var running sync.WaitGroup
	repeat := func(kind string, gap time.Duration, offer func(ctx context.Context, name string) error) {
		running.Go(func() {
			for active.Err() == nil {
				l.offer(kind, offer)
				time.Sleep(gap)
			}
		})
	}
	repeat("push", 200*time.Millisecond, l.push)
	repeat("push", 300*time.Millisecond, l.push)
	ann := &mcdata.Client{URL: l.url, Token: "ann", HTTP: l.client}
	repeat("message", 300*time.Millisecond, func(ctx context.Context, name string) error {
		_, err := ann.SendMessage(ctx, wire.Request{Group: groups[0], Payload: []byte(name)})
		return err
	})
	repeat("http", time.Second, l.distribute(ann, wire.Request{Group: groups[0], Via: wire.ViaHTTP}))
	repeat("mbms", time.Second, l.distribute(ann, wire.Request{Group: groups[0], Via: wire.ViaMBMS}))
	repeat("standing", time.Second, l.distribute(ann, wire.Request{Group: groups[1], Via: wire.ViaMBMS}))
	repeat("media", time.Second, func(ctx context.Context, name string) error { // it opens sockets of its own, so it runs on a machine
		return l.withFile(name, func(file string) error {
			return l.command(ctx, l.remote, l.binary, "mcdata", "send", file, "--group", groups[0], "--via", "media", "--server", l.url, "--token", "ann")
		})
	})
	stop = func() { cancel(); running.Wait() }
	l.Cleanup(stop)
	return stop
}

func (l *load) offer(kind string, offer func(ctx context.Context, name string) error) {
	l.mu.Lock()
	l.serial++
	name := fmt.Sprintf("%s-%d.bin", kind, l.serial)
	l.mu.Unlock()
	ctx, cancel := context.WithTimeout(l.Context(), patience)
	defer cancel()
	err := offer(ctx, name)
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.owed[name] = true
		l.counts[kind]++
		return
	}
	// A push is not tried again, and may meet no server. MCData's clients wait for the next one.
	l.counts[kind+" refused"]++
	refusal, answered := errors.AsType[*xmb.Error](err)
	switch {
	case l.Context().Err() != nil:
	case ctx.Err() != nil, answered && refusal.Code != http.StatusServiceUnavailable && refusal.Code != http.StatusBadGateway:
		l.Errorf("%s: %v", name, err)
	case kind != "push":
		l.Logf("%s %s was not acknowledged: %v", time.Now().Format(time.TimeOnly), name, err)
	}
}

func (l *load) push(ctx context.Context, name string) error {
	content := contentOf(name)
	return l.xmb.Push(ctx, l.session.Files.PushURL, xmb.Upload{Name: name, Body: bytes.NewReader(content), Size: int64(len(content))})
}

func (l *load) distribute(from *mcdata.Client, request wire.Request) func(context.Context, string) error {
	return func(ctx context.Context, name string) error {
		return l.withFile(name, func(file string) error {
			_, err := from.SendFile(ctx, file, request, mcdata.FileOptions{})
			return err
		})
	}
}

func (l *load) withFile(name string, send func(file string) error) error {
	file := filepath.Join(l.dir, name)
	defer os.Remove(file)
	if err := os.WriteFile(file, contentOf(name), 0o600); err != nil {
		return err
	}
	return send(file)
}

// followNotifications reads them all with one cursor, across the takeovers.
func (l *load) followNotifications() {
	var following sync.WaitGroup
	l.Cleanup(following.Wait)
	following.Go(func() {
		for cursor := ""; l.Context().Err() == nil; time.Sleep(200 * time.Millisecond) {
			list, next, err := l.xmb.Notifications(l.Context(), cursor, time.Second)
			if err != nil {
				continue
			}
			l.mu.Lock()
			for _, n := range list {
				if n.Name == xmb.FileSuccessfullySent {
					l.sent[path.Base(n.Information["file-display-url"])] = true
				}
			}
			l.mu.Unlock()
			cursor = next
		}
	})
}

func (l *load) readReports() {
	for {
		list, _ := l.xmb.Reports(l.Context(), l.service, l.session.ID, l.reportsRead) // the caller tries again
		if len(list) == 0 {
			return
		}
		for _, stored := range list {
			reports, err := repair.ParseReports("application/mbms-reception-report+xml", []byte(stored.Content))
			l.ok(err)
			for _, f := range reports[0].Files {
				name := path.Base(f.URI)
				if l.confirmed[name] == nil {
					l.confirmed[name] = map[string]bool{}
				}
				if f.Success {
					l.confirmed[name][reports[0].ClientID] = true
				}
			}
			l.reportsRead = stored.ID
		}
	}
}

// inspect fails for each wrong file that the client shows, acknowledged or not.
func (c *client) inspect() {
	files, _ := filepath.Glob(filepath.Join(c.out, "*.bin"))
	for _, file := range files {
		if name := filepath.Base(file); !c.checked[name] {
			original, _, _ := strings.Cut(strings.TrimSuffix(name, ".bin"), " ") // MCData numbers a second copy
			if content, err := os.ReadFile(file); err != nil || !bytes.Equal(content, contentOf(original+".bin")) {
				c.site.Errorf("%s is wrong (%v)", file, err)
			}
			c.checked[name] = true
		}
	}
}

// outstanding lists what was acknowledged and has yet to arrive.
func (l *load) outstanding() (missing []string) {
	l.mu.Lock()
	owed, sent := slices.Sorted(maps.Keys(l.owed)), maps.Clone(l.sent)
	l.mu.Unlock()
	for _, c := range slices.Concat(l.receivers, l.members) {
		c.inspect()
		printed := c.output()
		for _, name := range owed {
			has := c.checked[name] || strings.HasPrefix(name, "message") && strings.Contains(printed, name)
			if !has && strings.HasPrefix(name, "push") == (c.metrics != "") {
				missing = append(missing, name+" at "+c.name)
			}
		}
	}
	l.readReports()
	for _, name := range owed {
		switch {
		case !strings.HasPrefix(name, "push"):
		case !sent[name]:
			missing = append(missing, "the notification of "+name)
		case len(l.confirmed[name]) != len(l.receivers):
			missing = append(missing, "a reception report of "+name)
		}
	}
	return missing
}
