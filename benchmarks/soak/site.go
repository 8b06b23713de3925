//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"maps"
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
	operatorToken = "operator"
	providerToken = "provider"
	group         = "sip:all@example.org"

	// The server keeps little history, so that its databases reach their full size early.
	serverConfig = `operator: {token: %s}
providers: [{name: soak, token: %s}]
bmsc: {max-history: 200}
mcdata:
  expiry: 90s
  history: 90s
  users: [%s]
  groups: [{id: %q, members: [%s]}]
`
)

var (
	serverURL = "http://" + fixedAddress(0) + ":8080"
	originURL = "http://" + fixedAddress(0) + ":8081"
)

// No idle connections: they would count among the server's descriptors.
var client = &http.Client{Timeout: 30 * time.Second, Transport: &http.Transport{DisableKeepAlives: true}}

// site is the server, its receivers and what they owe one another.
type site struct {
	dir       string
	machines  []*machine // the server's first
	processes []*process // the server first
	origin    http.Server
	faults    faults
	ledger    ledger
	diary     *log.Logger // of the faults that the soak causes
	close     func() error

	xmb                      xmb.Client
	service                  int
	pushed, pulled, carousel xmb.Session

	listMu sync.Mutex
	sent   sync.Map // by file name, when the server last sent it, in Unix milliseconds

	serial  atomic.Uint64
	countMu sync.Mutex
	counts  map[string]int
}

func newSite(ctx context.Context, dir string) (*site, error) {
	s := &site{dir: dir, xmb: xmb.Client{URL: serverURL, Token: providerToken, HTTP: client}, counts: map[string]int{}}
	s.ledger = ledger{
		faults: &s.faults, tally: confirmations,
		folders: map[string][]string{}, open: map[string]*promise{}, delivered: map[string]int{}, checked: map[string]time.Time{},
	}
	s.close = sync.OnceValue(s.stop)
	for _, step := range []func(context.Context) error{s.startOrigin, s.startServer, s.createSessions, s.startHosts} {
		if err := step(ctx); err != nil {
			return s, err
		}
	}
	return s, nil
}

func (s *site) startOrigin(context.Context) error {
	diary, err := os.Create(filepath.Join(s.dir, "soak.log"))
	if err != nil {
		return err
	}
	s.diary = log.New(diary, "", log.Ltime|log.Lmicroseconds)
	m, err := newServerMachine(s.dir)
	if err != nil {
		return err
	}
	s.machines = append(s.machines, m)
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
	p.site, s.processes = s, append(s.processes, p)
	return p.start()
}

// startServer configures user 0 as the sender, and one more user for each host.
func (s *site) startServer(ctx context.Context) error {
	var users, ids []string
	for i := range *hosts + 1 {
		ids = append(ids, fmt.Sprintf(`"sip:user%d@example.org"`, i))
		users = append(users, fmt.Sprintf("{id: %s, token: user%d}", ids[i], i))
	}
	config := fmt.Sprintf(serverConfig, operatorToken, providerToken, strings.Join(users, ", "), group, strings.Join(ids, ", "))
	configPath, data := filepath.Join(s.dir, "flutecast.yaml"), filepath.Join(s.machines[0].disk, "data")
	if err := os.WriteFile(configPath, []byte(config), 0o600); err != nil {
		return err
	}
	args := []string{"serve", "--data", data, "--config", configPath, "--listen", "0.0.0.0:8080", "--iface", bridge}
	if err := s.launch(&process{name: "server", args: args, dir: data, ready: "msg=serving", machine: s.machines[0], metrics: serverURL + "/metrics"}); err != nil {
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
		if *session, err = s.createSession(ctx, s.service, settings); err != nil {
			return err
		}
	}
	return nil
}

func (s *site) createSession(ctx context.Context, service int, settings xmb.Session) (xmb.Session, error) {
	id, err := s.xmb.CreateSession(ctx, service)
	if err != nil {
		return xmb.Session{}, err
	}
	settings.Start, settings.Stop = time.Now().Unix(), time.Now().Add(*duration+time.Hour).Unix()
	return s.xmb.PatchSession(ctx, service, id, settings)
}

// startHosts returns once every member has affiliated, since only then is it owed the group's files.
func (s *site) startHosts(ctx context.Context) error {
	for i := 1; i <= *hosts; i++ {
		m, err := newHost(ctx, s.dir, i)
		if err != nil {
			return err
		}
		s.machines = append(s.machines, m)
		add := func(kind, metrics string, args ...string) error {
			name := fmt.Sprint(kind, i)
			out := filepath.Join(m.disk, name)
			s.ledger.folders[kind] = append(s.ledger.folders[kind], out)
			args = append(args, "--iface", m.iface, "--out", out)
			return s.launch(&process{name: name, args: args, dir: filepath.Join(out, ".flutecast"), ready: "listening", machine: m, metrics: metrics})
		}
		recv := func(kind string, session xmb.Session) error {
			listen := fmt.Sprint(fixedAddress(i), ":", 9100+session.ID)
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

func (s *site) stop() (err error) {
	for i, p := range slices.Backward(s.processes) {
		state, stopErr := p.stop()
		if i == 0 && state != nil && !state.Success() {
			stopErr = fmt.Errorf("the server's stop: %v", state)
		}
		err = errors.Join(err, stopErr, p.log.Close())
	}
	return errors.Join(err, s.origin.Close())
}

// removeAll takes the disks away too.
func (s *site) removeAll() (err error) {
	for _, m := range s.machines {
		err = errors.Join(err, syscall.Unmount(m.disk, syscall.MNT_DETACH))
	}
	return errors.Join(err, os.RemoveAll(s.dir))
}

// keepDisks copies what the machines hold, which would end with the soak.
func (s *site) keepDisks() {
	for _, m := range s.machines {
		if err := os.CopyFS(m.disk+".kept", os.DirFS(m.disk)); err != nil {
			log.Print(err)
		}
	}
}

func (s *site) count(what string) {
	s.countMu.Lock()
	defer s.countMu.Unlock()
	s.counts[what]++
}

func (s *site) summary() string {
	l := &s.ledger
	l.mu.Lock()
	defer l.mu.Unlock()
	s.countMu.Lock()
	defer s.countMu.Unlock()
	return fmt.Sprintf("delivered everywhere: %s; %d copies verified, slowest %v; %s",
		listCounts(l.delivered), l.copies, l.slowest.Round(time.Second), listCounts(s.counts))
}

func listCounts(counts map[string]int) string {
	var list []string
	for _, what := range slices.Sorted(maps.Keys(counts)) {
		list = append(list, fmt.Sprint(counts[what], " ", what))
	}
	return strings.Join(list, ", ")
}
