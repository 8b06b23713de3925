//go:build linux

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"time"

	"example.com/flutecast/internal/status"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/xmb"
)

// name begins with the kind of delivery, and is never used twice.
func (s *site) name(kind string) string { return fmt.Sprintf("%s-%d.bin", kind, s.serial.Add(1)) }

// failed counts an offer that was not acknowledged. A server that answers may refuse
// only under a fault, and must then say that it is a passing one.
func (s *site) failed(name string, err error) {
	s.count("offers failed")
	refusal, answered := errors.AsType[*xmb.Error](err)
	if !answered {
		return
	}
	passing := refusal.Code == http.StatusServiceUnavailable || refusal.Code == http.StatusInsufficientStorage
	if !passing || !s.machines[0].troubledSince(time.Now().Add(-5*time.Second)) {
		s.faults.add("%s: %w", name, err)
	}
}

// upload reports whether the server acknowledged the file.
func (s *site) upload(ctx context.Context, session xmb.Session, name string, content []byte) bool {
	err := s.xmb.Push(ctx, session.Files.PushURL, xmb.Upload{Name: name, Body: bytes.NewReader(content), Size: int64(len(content))})
	if err != nil {
		s.failed(name, err)
	}
	return err == nil
}

func (s *site) cancel(ctx context.Context, session xmb.Session, name string) error {
	if err := s.xmb.Cancel(ctx, session.Files.PushURL, name); !isNotFound(err) {
		return err
	}
	return nil
}

func isNotFound(err error) bool {
	refusal, ok := errors.AsType[*xmb.Error](err)
	return ok && refusal.Code == http.StatusNotFound
}

// push also replaces some files with a second version, and takes some back, while they are under way.
func (s *site) push(ctx context.Context, random *rand.Rand) {
	name, fate := s.name("push"), random.IntN(8)
	p := &promise{withdraw: func(ctx context.Context) error { return s.cancel(ctx, s.pushed, name) }}
	content, began := contentOf(name), time.Now()
	acknowledged := s.upload(ctx, s.pushed, name, content)
	if fate < 2 {
		pause(ctx, time.Duration(random.Int64N(int64(300*time.Millisecond))))
	}
	switch fate {
	case 0:
		content, began, p.revised = contentOf(name+revision), time.Now(), true
		acknowledged = s.upload(ctx, s.pushed, name, content)
		s.count("files replaced")
	case 1:
		acknowledged = false
		_ = p.withdraw(ctx) // the ledger tries again
		s.count("files cancelled")
	}
	// Without an acknowledgement nothing is owed, but the server may have stored the file, and it must go.
	if acknowledged {
		p.kind = "push"
		p.again = s.ifEvicted(s.pushed, name, began, func(ctx context.Context) bool { return s.upload(ctx, s.pushed, name, content) })
	}
	s.ledger.add(name, p)
}

// turnCarousel leaves each file up for a few rounds.
func (s *site) turnCarousel(ctx context.Context, _ *rand.Rand) {
	name, until, kind := s.name("carousel"), time.Now().Add(15*time.Second), ""
	if s.upload(ctx, s.carousel, name, contentOf(name)) {
		kind = "carousel"
	}
	s.ledger.acknowledged(kind, name, func(ctx context.Context) error {
		if time.Now().Before(until) {
			return errors.New("still on the carousel")
		}
		return s.cancel(ctx, s.carousel, name)
	})
}

func (s *site) pull(ctx context.Context, _ *rand.Rand) {
	name, began := s.name("pull"), time.Now()
	url := originURL + "/" + name
	list := func(ctx context.Context) error {
		return s.editList(ctx, func(list []xmb.File) []xmb.File { return append(list, xmb.File{URL: url}) })
	}
	p := &promise{withdraw: func(ctx context.Context) error {
		return s.editList(ctx, func(list []xmb.File) []xmb.File {
			return slices.DeleteFunc(list, func(f xmb.File) bool { return f.URL == url })
		})
	}}
	if err := list(ctx); err != nil {
		s.failed(name, err)
	} else {
		p.kind = "pull"
		p.again = s.ifEvicted(s.pulled, name, began, func(ctx context.Context) bool { return p.withdraw(ctx) == nil && list(ctx) == nil })
	}
	s.ledger.add(name, p)
}

// editList starts from the server's own list. Sending ours again would make up for an entry that it lost.
func (s *site) editList(ctx context.Context, edit func([]xmb.File) []xmb.File) error {
	s.listMu.Lock()
	defer s.listMu.Unlock()
	session, err := s.xmb.Session(ctx, s.service, s.pulled.ID)
	if err != nil {
		return err
	}
	list := []xmb.File{}
	for _, f := range session.Files.FileList {
		list = append(list, xmb.File{URL: f.URL})
	}
	_, err = s.xmb.PatchSession(ctx, s.service, s.pulled.ID, xmb.Session{Files: &xmb.FilesSession{FileList: edit(list)}})
	return err
}

// ifEvicted returns a promise's again. A full disk may cost a file its repair, and its provider must
// then offer it again. That is done only for one that the server said it sent, so no loss is hidden.
func (s *site) ifEvicted(session xmb.Session, name string, offered time.Time, offer func(context.Context) bool) func(context.Context) {
	return func(ctx context.Context) {
		if sent, ok := s.sent.Load(name); !ok || sent.(int64) < offered.UnixMilli() {
			return
		}
		if code, _ := get(ctx, path.Dir(session.Files.SAFileURL[len(serverURL):])+"/files/"+name, http.MethodHead, nil); code != http.StatusNotFound {
			return
		}
		if began := time.Now(); offer(ctx) {
			offered = began
			s.count("sent files evicted and offered again")
		}
	}
}

// followNotifications notes when each file was last sent.
func (s *site) followNotifications(ctx context.Context) {
	for cursor := ""; pause(ctx, 500*time.Millisecond); {
		list, next, err := s.xmb.Notifications(ctx, cursor, 0)
		if err != nil {
			continue
		}
		for _, n := range list {
			if n.Name == xmb.FileSuccessfullySent {
				date, _ := strconv.ParseInt(n.Information["date"], 10, 64)
				s.sent.Store(path.Base(n.Information["file-display-url"]), date)
			}
		}
		cursor = next
	}
}

// confirmations returns how many receivers have each file, by the server's tally. It is empty while the server is down.
func confirmations(ctx context.Context) map[string]int {
	var view struct{ BMSC status.Snapshot }
	_, _ = get(ctx, "/status", http.MethodGet, &view)
	counts := map[string]int{}
	for _, session := range view.BMSC.Sessions {
		for _, f := range session.Files {
			counts[path.Base(f.Location)] = f.Confirmed
		}
	}
	return counts
}

func get(ctx context.Context, route, method string, reply any) (code int, err error) {
	req, err := http.NewRequestWithContext(ctx, method, serverURL+route, nil)
	if err != nil {
		return 0, err
	}
	req.Header.Set("Authorization", "Bearer "+operatorToken)
	resp, err := client.Do(req)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	if reply != nil {
		err = json.NewDecoder(resp.Body).Decode(reply)
	}
	return resp.StatusCode, err
}

// churn announces a service with a file, and deletes the one before it.
func (s *site) churn(ctx context.Context, _ *rand.Rand) {
	if !s.deleteChurned(ctx) {
		return
	}
	service, err := s.xmb.CreateService(ctx)
	var session xmb.Session
	if err == nil {
		session, err = s.createSession(ctx, service, xmb.Session{Files: &xmb.FilesSession{IngestMode: xmb.IngestPush}})
	}
	if err != nil {
		s.failed("a new service", err)
		return
	}
	s.upload(ctx, session, "note.txt", []byte("soon deleted"))
	s.count("services come and gone")
}

// deleteChurned goes by the server's list, as a creation may have succeeded without an answer.
func (s *site) deleteChurned(ctx context.Context) bool {
	services, err := s.xmb.Services(ctx)
	for _, service := range services {
		if service.ID != s.service && err == nil {
			err = s.xmb.DeleteService(ctx, service.ID)
		}
	}
	if err != nil {
		s.failed("deleting a service", err)
	}
	return err == nil
}

func affiliate(ctx context.Context, token string) error {
	user := mcdata.Client{URL: serverURL, Token: token, HTTP: client}
	return user.SetAffiliation(ctx, group, true)
}

func (s *site) sendToGroup(_ context.Context, random *rand.Rand) {
	via := []string{"mbms", "mbms", "auto", "http"}[random.IntN(4)]
	name := s.name("group-" + via)
	file := filepath.Join(s.dir, name)
	if err := os.WriteFile(file, contentOf(name), 0o600); err != nil {
		s.faults.add("%w", err)
		return
	}
	defer os.Remove(file)
	if err := command("", *binary, "mcdata", "send", file, "--group", group, "--via", via, "--server", serverURL, "--token", "user0"); err != nil {
		s.count("offers failed")
		s.diary.Printf("not acknowledged: %v", err)
		return
	}
	s.ledger.acknowledged("group", name, func(context.Context) error { return nil })
}
