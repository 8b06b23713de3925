//go:build linux && !race

package takeover

import (
	"bytes"
	"context"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"example.com/flutecast/internal/lan"
	"example.com/flutecast/internal/testenv"
)

var (
	program = flag.String("binary", "", "the flutecast `program` to run (default: build it)")
	keep    = flag.String("keep", "", "work in this new `folder`, and leave the logs there")
)

const (
	// patience only bounds a run that is failing.
	patience = 2 * time.Minute
	// floatingAddress is the source address that both servers use under -floating.
	floatingAddress = "10.99.0.100"

	serverConfig = `operator: {token: operator}
providers: [{name: maps, token: maps}]
mcdata:
  media-listen: 0.0.0.0:2855
  users:
    - {id: "sip:ann@example.org", token: ann}
    - {id: "sip:bob@example.org", token: bob}
    - {id: "sip:cat@example.org", token: cat}
  groups:
    - {id: "sip:all@example.org", members: ["sip:ann@example.org", "sip:bob@example.org", "sip:cat@example.org"]}
    - {id: "sip:standing@example.org", members: ["sip:ann@example.org", "sip:bob@example.org", "sip:cat@example.org"], pre-established: true}
`
)

// site is the machines: the load balancer, two servers, and one with all the receivers.
type site struct {
	testing.TB
	dir, binary      string
	balancer, remote *lan.Host
	servers          [2]*server
	url              string       // of the load balancer
	client           *http.Client // on the load balancer's machine
}

type server struct {
	*process
	data string
}

func newSite(t testing.TB) *site {
	s := &site{TB: t, dir: *keep, binary: *program}
	if s.dir == "" {
		s.dir = t.TempDir()
	} else {
		s.ok(os.Mkdir(s.dir, 0o700))
	}
	if s.binary == "" {
		s.binary = testenv.Binary(t)
	}
	return s
}

func (s *site) ok(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// connect makes the network, on which all but the load balancer's machine lose a share of their packets.
func (s *site) connect(loss float64) []*lan.Host {
	testenv.Tool(s, "ip")
	testenv.Tool(s, "nft")
	network, err := lan.New(lan.Config{Hosts: 4, Loss: loss})
	if err != nil {
		testenv.Missing(s, err.Error())
	}
	s.Cleanup(network.Close)
	s.balancer, s.remote, s.url = network.Hosts[0], network.Hosts[3], "http://"+network.Hosts[0].Addr+":8080"
	transport := &http.Transport{DialContext: func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = s.balancer.Do(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}}
	s.Cleanup(transport.CloseIdleConnections)
	s.client = &http.Client{Transport: transport}
	return network.Hosts[1:3]
}

// serve starts a server. With postgres, it shares its state with the others.
func (s *site) serve(name string, on *lan.Host, config string, postgres *testenv.PostgresServer, s3 *testenv.S3Server, args ...string) *server {
	path, data := filepath.Join(s.dir, name+".yaml"), filepath.Join(s.dir, name)
	s.ok(os.WriteFile(path, []byte(config), 0o600))
	p := &process{site: s, name: name, host: on}
	p.args = append([]string{s.binary, "serve", "--config", path, "--data", data, "--listen", "0.0.0.0:8080"}, args...)
	if postgres != nil {
		s.forward(on, postgres.Address)
		s.forward(on, strings.TrimPrefix(s3.Endpoint, "http://"))
		p.args, p.env = append(p.args, "--database", postgres.URL, "--storage", s3.URL), s3.Env()
	}
	return &server{p.launch(), data}
}

// forward gives a machine one of this process's loopback addresses.
func (s *site) forward(on *lan.Host, address string) {
	var listener net.Listener
	s.ok(on.Do(func() (err error) { listener, err = net.Listen("tcp", address); return err }))
	s.Cleanup(func() { listener.Close() })
	pass := func(to, from net.Conn) {
		_, _ = io.Copy(to, from)
		to.Close()
	}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			if far, err := net.Dial("tcp", address); err != nil {
				near.Close()
			} else {
				go pass(near, far)
				go pass(far, near)
			}
		}
	}()
}

// balance runs HAProxy with the manual's configuration, in which only the addresses are replaced.
func (s *site) balance() {
	manual, err := os.ReadFile(filepath.Join(testenv.Root(s), "docs", "operating.md"))
	s.ok(err)
	block := regexp.MustCompile("(?s)```haproxy\n(.*?)```").FindSubmatch(manual)
	if block == nil {
		s.Fatal("docs/operating.md has no block of HAProxy configuration")
	}
	config := strings.NewReplacer("192.0.2.10", s.balancer.Addr, "192.0.2.11", s.servers[0].host.Addr, "192.0.2.12", s.servers[1].host.Addr).Replace(string(block[1]))
	if strings.Contains(config, "192.0.2.") {
		s.Fatal("the manual's HAProxy configuration names a machine that is not here")
	}
	path := filepath.Join(s.dir, "haproxy.cfg")
	s.ok(os.WriteFile(path, []byte(config), 0o600))
	(&process{site: s, name: "haproxy", host: s.balancer, args: []string{testenv.Tool(s, "haproxy"), "-db", "-n", "500", "-f", path}}).launch()
}

// get returns the body of a 200, or else false.
func (s *site) get(url string) (string, bool) {
	ctx, cancel := context.WithTimeout(s.Context(), time.Second)
	defer cancel()
	req, _ := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	req.Header.Set("Authorization", "Bearer operator")
	req.Close = true // so that the load balancer chooses anew
	resp, err := s.client.Do(req)
	if err != nil {
		return "", false
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return string(body), err == nil && resp.StatusCode == http.StatusOK
}

// metric returns the value of a series, or -1.
func (s *site) metric(url, series string) float64 {
	text, _ := s.get(url)
	_, text, _ = strings.Cut(text, "\n"+series+" ")
	text, _, _ = strings.Cut(text, "\n")
	if value, err := strconv.ParseFloat(text, 64); err == nil {
		return value
	}
	return -1
}

func (v *server) answers(route string) bool {
	_, ok := v.site.get("http://" + v.host.Addr + ":8080" + route)
	return ok
}

func (s *site) until(what string, holds func() bool) {
	s.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatal("gave up waiting until", what)
		}
	}
}

// command runs a program on a machine to its end.
func (s *site) command(ctx context.Context, on *lan.Host, args ...string) error {
	var out bytes.Buffer
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Stdout, cmd.Stderr = &out, &out
	err := on.Do(cmd.Start)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		return fmt.Errorf("%s: %w: %s", args[0], err, bytes.TrimSpace(out.Bytes()))
	}
	return nil
}

func (s *site) run(on *lan.Host, args ...string) {
	s.Helper()
	s.ok(s.command(s.Context(), on, args...))
}

// process is a program that must not end unless it is killed.
type process struct {
	site      *site
	name      string
	host      *lan.Host
	args, env []string

	cmd  *exec.Cmd
	kill func()
}

func (p *process) launch() *process {
	p.start()
	p.site.Cleanup(func() {
		if p.kill(); p.site.Failed() && *keep == "" {
			text := p.output()
			p.site.Logf("the log of %s ends:\n%s", p.name, text[max(0, len(text)-3000):])
		}
	})
	return p
}

func (p *process) logPath() string { return filepath.Join(p.site.dir, p.name+".log") }

func (p *process) output() string {
	text, _ := os.ReadFile(p.logPath()) // what cannot be read has not been said
	return string(text)
}

func (p *process) start() {
	s := p.site
	log, err := os.OpenFile(p.logPath(), os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	s.ok(err)
	defer log.Close()
	cmd := exec.Command(p.args[0], p.args[1:]...)
	cmd.Stdout, cmd.Stderr, cmd.Env = log, log, append(os.Environ(), p.env...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	s.ok(p.host.Do(cmd.Start))
	killed, ended := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		err := cmd.Wait()
		select {
		case <-killed:
		default:
			s.Errorf("%s ended by itself: %v", p.name, err)
		}
	}()
	p.cmd, p.kill = cmd, sync.OnceFunc(func() {
		close(killed)
		_ = cmd.Process.Kill() // it may have ended
		<-ended
	})
}
