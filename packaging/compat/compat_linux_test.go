package compat

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/flute/announce"
	"example.com/flutecast/internal/lan"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/xmb"
)

const (
	token    = "the-operator-of-a-closed-test-lan"
	sendKeys = "--key keys/group.key --sign keys/sign.key"
	recvKeys = "--key keys/group.key --trust keys/sign.pub"
)

// A sendCase is one use of send, with the flags beyond --iface and --wait-for.
type sendCase struct {
	send, recv string
	unicast    bool // repair must come by unicast; otherwise some must come by multicast
}

var sendCases = map[string]sendCase{
	"multicast repair": {send: "--repair-listen :8080"},
	"unicast repair":   {send: "--repair-listen :8080 --repair-budget 0% --fec none", unicast: true},
	"raptorq and gzip": {send: "--repair-listen :8080 --fec raptorq --expect-loss 5% --gzip"},
	"keys":             {send: "--repair-listen :8080 " + sendKeys, recv: recvKeys},
}

func TestReleasedAndToday(t *testing.T) {
	old := released(t)
	today := testenv.Binary(t)
	run := func(name string, test func(*testing.T)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
	for direction, p := range map[string]struct{ from, to string }{"released to today": {old, today}, "today to released": {today, old}} {
		for name, c := range sendCases {
			run(direction+"/"+name, func(t *testing.T) { testSend(t, c, p.from, p.to, p.to) })
		}
		run(direction+"/serve", func(t *testing.T) { testServe(t, p.from, p.to) })
	}
	// Today's sender opens the back channel unasked, and calls a roll that released receivers do not answer.
	run("today to both", func(t *testing.T) { testSend(t, sendCase{}, today, old, today) })
	run("today to both/keys", func(t *testing.T) { testSend(t, sendCase{send: sendKeys, recv: recvKeys}, today, old, today) })
}

// testSend sends two files and a tree, and expects every receiver to confirm them.
// It takes two receivers, as a lone one is repaired by unicast.
func testSend(t *testing.T, c sendCase, sender string, receivers ...string) {
	s := newSite(t, len(receivers))
	s.write("large.bin", 2<<20)
	s.write("empty", 0)
	for i := range 12 {
		s.write(fmt.Sprintf("tree/%d/plan é%d.txt", i%3, i), 1+i*i*300)
	}
	if c.recv != "" {
		s.finish(s.start(0, sender, "keygen --out keys"))
	}
	var running []*process
	for i, program := range receivers {
		running = append(running, s.receive(1+i, program, c.recv, mcast.DefaultGroup))
	}
	confirmed := 0
	for _, l := range s.finish(s.start(0, sender, fmt.Sprintf("send large.bin empty tree --iface %s --wait-for %d %s", lan.Interface, len(receivers), c.send))) {
		if l.Type == "receiver" && l.Complete {
			confirmed++
		}
	}
	if confirmed != len(receivers) {
		t.Errorf("the sender lists %d of %d receivers as complete", confirmed, len(receivers))
	}
	for i, recv := range running {
		if sum := s.expectFiles(1+i, recv); c.unicast && sum.RepairedBytes == 0 || !c.unicast && sum.RecoveredSymbols == 0 {
			t.Errorf("host %d was not repaired as expected: %+v", 1+i, sum)
		}
	}
}

// testServe pushes files by xMB, and expects the receiver to get them and report so.
func testServe(t *testing.T, server, receiver string) {
	s := newSite(t, 1)
	s.write("large.bin", 2<<20)
	s.write("maps/small.txt", 100)
	client := &xmb.Client{Token: token, HTTP: &http.Client{Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, network, address string) (conn net.Conn, err error) {
			err = s.Hosts[0].Do(func() error {
				conn, err = new(net.Dialer).DialContext(ctx, network, address)
				return err
			})
			return conn, err
		},
	}}}
	var started struct{ URL string }
	check(t, s.start(0, server, fmt.Sprintf("serve --data data --iface %s --listen %s:8080", lan.Interface, s.Hosts[0].Addr)).lines.Decode(&started))
	client.URL = started.URL

	service, err := client.CreateService(s.ctx)
	check(t, err)
	id, err := client.CreateSession(s.ctx, service)
	check(t, err)
	session, err := client.PatchSession(s.ctx, service, id, xmb.Session{Start: time.Now().Unix(), Files: &xmb.FilesSession{IngestMode: xmb.IngestPush}})
	check(t, err)
	bundle, err := client.Announcement(s.ctx, session.Files.SAFileURL)
	check(t, err)
	services, err := announce.Parse(bundle)
	check(t, err)

	recv := s.receive(1, receiver, "--announcement "+session.Files.SAFileURL, services[0].Sessions[0].Group)
	for name, content := range s.files {
		check(t, client.Push(s.ctx, session.Files.PushURL, xmb.Upload{Name: name, Body: bytes.NewReader(content)}))
	}
	if sum := s.expectFiles(1, recv); sum.RecoveredSymbols == 0 || sum.RepairedBytes > 1<<20 {
		t.Errorf("most should have come by multicast, with repair: %+v", sum)
	}
	reports, err := client.Reports(s.ctx, service, id, "")
	check(t, err)
	for name := range s.files {
		if !strings.Contains(fmt.Sprint(reports), name) {
			t.Errorf("no report names %s: %v", name, reports)
		}
	}
}
