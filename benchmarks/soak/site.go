//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"example.com/flutecast/xmb"
)

const (
	serverURL     = "http://" + serverAddress + ":8080"
	originURL     = "http://" + serverAddress + ":8081"
	operatorToken = "operator"
	group         = "sip:all@example.org"
)

// No idle connections: they would count among the server's descriptors.
var client = &http.Client{Timeout: 30 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

// site is the server, its receivers and what they owe one another.
type site struct {
	dir       string
	processes []*process // the server first
	origin    http.Server
	faults    faults
	ledger    ledger
	close     func() error

	xmb                      xmb.Client
	service                  int
	pushed, pulled, carousel xmb.Session

	listMu sync.Mutex

	serial                              atomic.Uint64
	serverKills, receiverKills, refused atomic.Int64
}

func newSite(ctx context.Context, dir string) (*site, error) {
	s := &site{dir: dir, xmb: xmb.Client{URL: serverURL, Token: operatorToken, HTTP: client}}
	s.ledger = ledger{faults: &s.faults, folders: map[string][]string{}, open: map[string]*promise{}, delivered: map[string]int{}, checked: map[string]time.Time{}}
	s.close = sync.OnceValue(s.stop)
	for _, step := range []func(context.Context) error{s.startOrigin, s.startServer, s.createSessions, s.startHosts} {
		if err := step(ctx); err != nil {
			return s, err
		}
	}
	return s, nil
}

func (s *site) startOrigin(context.Context) error {
	if err := addBridge(); err != nil {
		return err
	}
	listener, err := net.Listen("tcp", strings.TrimPrefix(originURL, "http://"))
	if err != nil {
		return err
	}
	s.origin.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", `"1"`)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(contentOf(path.Base(r.URL.Path))))
	})
	go func() { _ = s.origin.Serve(listener) }()
	return nil
}

func (s *site) launch(p *process) (err error) {
	if p.log, err = os.Create(filepath.Join(s.dir, p.name+".log")); err != nil {
		return err
	}
	s.processes = append(s.processes, p)
	return p.start(&s.faults)
}

// startServer configures user 0 as the sender, and one more user for each host.
func (s *site) startServer(ctx context.Context) error {
	var users, ids []string
	for i := range *hosts + 1 {
		ids = append(ids, fmt.Sprintf(`"sip:user%d@example.org"`, i))
		users = append(users, fmt.Sprintf("{id: %s, token: user%d}", ids[i], i))
	}
	config := fmt.Sprintf("operator: {token: %s}\nmcdata:\n  expiry: 90s\n  users: [%s]\n  groups: [{id: %q, members: [%s]}]\n",
		operatorToken, strings.Join(users, ", "), group, strings.Join(ids, ", "))
	configPath, data := filepath.Join(s.dir, "flutecast.yaml"), filepath.Join(s.dir, "data")
	if err := os.WriteFile(configPath, []byte(config), 0o600); err != nil {
		return err
	}
	args := []string{*binary, "serve", "--data", data, "--config", configPath, "--listen", "0.0.0.0:8080", "--iface", bridge}
	if err := s.launch(&process{name: "server", args: args, dir: data, metrics: serverURL + "/metrics"}); err != nil {
		return err
	}
	for pause(ctx, 100*time.Millisecond) && s.faults.err() == nil {
		if _, err := s.xmb.Services(ctx); err == nil {
			return nil
		}
	}
	return errors.Join(ctx.Err(), s.faults.err())
}

func (s *site) createSessions(ctx context.Context) (err error) {
	if s.service, err = s.xmb.CreateService(ctx); err != nil {
		return err
	}
	push := &xmb.FilesSession{IngestMode: xmb.IngestPush}
	repeating := &xmb.Delivery{FEC: "raptorq", Carousel: &xmb.Carousel{Mode: xmb.CarouselScheduled, Interval: 5}}
	for session, settings := range map[*xmb.Session]xmb.Session{
		&s.pushed:   {Files: push},
		&s.pulled:   {Files: &xmb.FilesSession{IngestMode: xmb.IngestPull}, Delivery: &xmb.Delivery{Repair: new(0.0)}}, // all by repair
		&s.carousel: {Files: push, Delivery: repeating},
	} {
		id, err := s.xmb.CreateSession(ctx, s.service)
		if err != nil {
			return err
		}
		settings.Start, settings.Stop = time.Now().Unix(), time.Now().Add(*duration+time.Hour).Unix()
		if *session, err = s.xmb.PatchSession(ctx, s.service, id, settings); err != nil {
			return err
		}
	}
	return nil
}

// startHosts returns once every member has affiliated, since only then is it owed the group's files.
func (s *site) startHosts(ctx context.Context) error {
	for i := 1; i <= *hosts; i++ {
		address, enter, err := addHost(ctx, i)
		if err != nil {
			return err
		}
		add := func(kind, metrics string, args ...string) error {
			name := fmt.Sprint(kind, i)
			out := filepath.Join(s.dir, name)
			s.ledger.folders[kind] = append(s.ledger.folders[kind], out)
			args = slices.Concat(enter, []string{*binary}, args, []string{"--iface", "e0", "--out", out})
			return s.launch(&process{name: name, args: args, dir: filepath.Join(out, ".flutecast"), metrics: metrics})
		}
		recv := func(kind string, session xmb.Session) error {
			listen := fmt.Sprint(address, ":", 9100+session.ID)
			return add(kind, "http://"+listen+"/metrics", "recv", "--announcement", session.Files.SAFileURL, "--metrics-listen", listen)
		}
		user := fmt.Sprint("user", i)
		err = errors.Join(
			recv("push", s.pushed), recv("pull", s.pulled), recv("carousel", s.carousel),
			add("group", "", "mcdata", "listen", "--server", serverURL, "--token", user), affiliate(ctx, user),
		)
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *site) killOne(ctx context.Context, random *rand.Rand) {
	victim, count := s.processes[0], &s.serverKills
	if random.IntN(3) > 0 {
		victim, count = s.processes[1+random.IntN(len(s.processes)-1)], &s.receiverKills
	}
	count.Add(1)
	if err := victim.end(syscall.SIGKILL); err != nil {
		s.faults.add("%w", err)
	}
	down := time.Duration(random.Int64N(int64(3 * time.Second)))
	if pause(ctx, down) {
		if err := victim.start(&s.faults); err != nil {
			s.faults.add("restarting %s: %w", victim.name, err)
		}
	}
}

func (s *site) stop() (err error) {
	for _, p := range slices.Backward(s.processes) {
		err = errors.Join(err, p.end(syscall.SIGTERM), p.log.Close())
	}
	if len(s.processes) > 0 && err == nil && !s.processes[0].cmd.ProcessState.Success() {
		err = fmt.Errorf("the server's stop: %v", s.processes[0].cmd.ProcessState)
	}
	return errors.Join(err, s.origin.Close())
}

func (s *site) summary() string {
	l := &s.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	return fmt.Sprintf("delivered everywhere %v, %d copies verified, slowest %v; %d offers failed; killed the server %d times and receivers %d",
		strings.TrimPrefix(fmt.Sprint(l.delivered), "map"), l.copies, l.slowest.Round(time.Second), s.refused.Load(), s.serverKills.Load(), s.receiverKills.Load())
}
