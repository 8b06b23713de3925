package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/flute/announce"
	"example.com/flutecast/internal/testenv"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
	"example.com/flutecast/receiver"
	"example.com/flutecast/xmb"
)

const quickRepair = credentials + users + "bmsc: {repair-backoff: 10ms}\n"

// until polls, for what raises no event.
func (f *fixture) until(what string, holds func() bool) {
	f.t.Helper()
	for end := time.Now().Add(defaultStall); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(end) {
			f.t.Fatal("gave up waiting until", what)
		}
	}
}

func (f *fixture) awaitReadiness(want int) {
	f.t.Helper()
	f.until(fmt.Sprint("/readyz answers ", want), func() bool { got, _ := f.do("GET", "/readyz", ""); return got == want })
}

func (f *fixture) tryPush(session xmb.Session, name string, size int) (status int) {
	f.t.Helper()
	err := f.xmb("maps-secret").Push(f.t.Context(), session.Files.PushURL, xmb.Upload{Name: name, Body: bytes.NewReader(make([]byte, size))})
	if refusal, ok := errors.AsType[*xmb.Error](err); ok {
		return refusal.Code
	}
	must(f.t, err)
	return http.StatusCreated
}

func (f *fixture) sendToUser(size int) error {
	path := filepath.Join(f.t.TempDir(), "order")
	must(f.t, os.WriteFile(path, make([]byte, size), 0o600))
	_, err := f.user("unit1-secret").SendFile(f.t.Context(), path, wire.Request{To: "sip:unit2@example.org"}, mcdata.FileOptions{})
	return err
}

func startOnSmallDisk(t *testing.T) (f *fixture, disk string) {
	cfg, disk := load(t, quickRepair), testenv.SmallDisk(t, "12m")
	cfg.Data = config.Path(filepath.Join(disk, "data"))
	return startWith(t, cfg), disk
}

func TestSentFilesMakeRoomOnAFullDisk(t *testing.T) {
	t.Parallel()
	if !testenv.Inside(t) {
		return
	}
	f, _ := startOnSmallDisk(t)
	service, session := f.session("maps-secret", "maps", xmb.Session{})
	for i := range 6 {
		if got := f.tryPush(session, fmt.Sprint(i), 3<<20); got != http.StatusCreated {
			t.Fatalf("push %d: %d", i, got)
		}
		f.until("it is sent", func() bool { return f.console.Counts().Totals.SentFiles == int64(i+1) })
	}
	must(t, f.sendToUser(3<<20))
	files, err := f.xmb("maps-secret").Files(t.Context(), service, session.ID)
	if must(t, err); len(files) == 0 || files[len(files)-1].DisplayURL != "file:///5" || files[0].DisplayURL < "file:///4" {
		t.Errorf("the oldest files should have gone, and the newest stayed: %v", files)
	}
	if refusal, ok := errors.AsType[*wire.Error](f.sendToUser(20 << 20)); !ok || refusal.Code != wire.Full {
		t.Errorf("a file larger than the disk: %v", refusal)
	}
	f.awaitReadiness(http.StatusOK)
}

func TestADiskThatOthersFillIsWaitedOut(t *testing.T) {
	t.Parallel()
	if !testenv.Inside(t) {
		return
	}
	f, disk := startOnSmallDisk(t)
	client, ctx := f.xmb("maps-secret"), t.Context()
	service, session := f.session("maps-secret", "maps", xmb.Session{})
	_, err := client.PatchSession(ctx, service, session.ID, xmb.Session{Start: time.Now().Unix() + 1000})
	must(t, err)
	f.tryPush(session, "kept", 1000)
	f.tryPush(session, "cancelled", 200<<10)
	filler := filepath.Join(disk, "filler")
	if err := os.WriteFile(filler, make([]byte, 12<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	f.awaitReadiness(http.StatusServiceUnavailable)
	if got := f.tryPush(session, "refused", 1000); got != http.StatusInsufficientStorage {
		t.Errorf("a push: %d", got)
	}
	f.until("the database is full", func() bool { // its log may have room for a few changes
		_, err := client.CreateService(ctx)
		refusal, ok := errors.AsType[*xmb.Error](err)
		return ok && refusal.Code == http.StatusInsufficientStorage
	})
	must(t, client.Cancel(ctx, session.Files.PushURL, "cancelled"))

	must(t, os.Remove(filler))
	f.awaitReadiness(http.StatusOK)
	f.end()
	f = startWith(t, f.cfg)
	files, err := f.xmb("maps-secret").Files(ctx, service, session.ID)
	if must(t, err); len(files) != 1 || files[0].DisplayURL != "file:///kept" || files[0].Error != "" {
		t.Errorf("after a restart: %v", files)
	}
}

func TestAnnouncementsFollowANewAddress(t *testing.T) {
	t.Parallel()
	if !testenv.Inside(t) {
		return
	}
	plug := func(address string) {
		testenv.IP(t, "link add e0 up type veth peer name e1", "link set e1 up", "address add "+address+"/24 dev e0")
	}
	plug("10.1.0.1")
	cfg := load(t, quickRepair)
	cfg.Listen, cfg.Interface = "0.0.0.0:8080", "e0"
	f := startWith(t, cfg)
	_, session := f.session("maps-secret", "maps", xmb.Session{})

	testenv.IP(t, "link delete e0")
	f.awaitReadiness(http.StatusServiceUnavailable)
	f.await("maps-secret", xmb.NetworkIsDown)
	plug("10.2.0.1")
	f.awaitReadiness(http.StatusOK)

	f.until("MCData names the new address", func() bool {
		content, err := f.user("unit1-secret").Upload(t.Context(), mcdata.Upload{Name: "note", Body: strings.NewReader("note"), Size: 4})
		must(t, err)
		return strings.HasPrefix(content.URL, "http://10.2.0.1:8080/")
	})

	// As "recv --follow" does: from the announcement channel to the session's file.
	ctx, cancel := context.WithTimeout(t.Context(), defaultStall)
	defer cancel()
	var r *receiver.Receiver
	arrived := false
	r, err := receiver.New(receiver.Config{Dir: t.TempDir(), Interface: "e0", OnFile: func(result receiver.Result) {
		if arrived = strings.HasSuffix(result.Path, "plan"); arrived {
			cancel()
			return
		}
		bundle, _ := os.ReadFile(result.Path)
		if services, err := announce.Parse(bundle); err == nil {
			if s := services[0].Sessions[0]; s.Source.String() == "10.2.0.1" && strings.HasPrefix(s.Procedures.Base, "http://10.2.0.1:8080/") {
				go func() { _, _ = r.JoinAnnouncement(bundle) }() // the file's arrival shows that it worked
			}
		}
	}})
	must(t, err)
	defer r.Close()
	_, err = r.Join(receiver.Session{Group: netip.MustParseAddrPort("239.192.70.68:4001")})
	must(t, err)
	f.push("maps-secret", session, "plan", "from the new address")
	if err := r.Run(ctx); !arrived {
		t.Fatalf("the file did not arrive: %v", err)
	}
}

func TestStoppedSessionsHoldNoSocketButServeRepair(t *testing.T) {
	t.Parallel()
	if !testenv.Inside(t) { // where no other test opens sockets
		return
	}
	sockets := func() int {
		table, err := os.ReadFile("/proc/net/udp")
		must(t, err)
		return bytes.Count(table, []byte("\n"))
	}
	f := start(t, quickRepair)
	before := sockets()
	service, session := f.session("maps-secret", "maps", xmb.Session{})
	f.push("maps-secret", session, "plan", "sent")
	f.await("maps-secret", xmb.FileSuccessfullySent)
	_, err := f.xmb("maps-secret").PatchSession(t.Context(), service, session.ID, xmb.Session{Stop: time.Now().Unix() - 1})
	must(t, err)
	f.until("the socket is closed", func() bool { return sockets() == before })
	route := strings.TrimPrefix(strings.Replace(session.Files.SAFileURL, "announcement", "files/plan", 1), f.URL())
	f.until("repair is served", func() bool { _, body := f.do("GET", route, ""); return body == "sent" })
}
