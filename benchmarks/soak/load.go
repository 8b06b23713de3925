//go:build linux

package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"example.com/flutecast/mcdata"
	"example.com/flutecast/xmb"
)

// name begins with the kind of delivery, and is never used twice.
func (s *site) name(kind string) string { return fmt.Sprintf("%s-%d.bin", kind, s.serial.Add(1)) }

// failed counts an offer that was not acknowledged. A server that answers must not refuse.
func (s *site) failed(name string, err error) {
	s.refused.Add(1)
	if _, answered := errors.AsType[*xmb.Error](err); answered {
		s.faults.add("%s: %w", name, err)
	}
}

func (s *site) push(ctx context.Context, _ *rand.Rand) { s.pushTo(ctx, s.pushed, "push", 0) }

// turnCarousel leaves each file up for a few rounds.
func (s *site) turnCarousel(ctx context.Context, _ *rand.Rand) {
	s.pushTo(ctx, s.carousel, "carousel", 15*time.Second)
}

func (s *site) pushTo(ctx context.Context, session xmb.Session, kind string, stay time.Duration) {
	name, until := s.name(kind), time.Now().Add(stay)
	withdraw := func(ctx context.Context) error {
		if time.Now().Before(until) {
			return errors.New("still on the carousel")
		}
		err := s.xmb.Cancel(ctx, session.Files.PushURL, name)
		if refusal, ok := errors.AsType[*xmb.Error](err); ok && refusal.Code == http.StatusNotFound {
			return nil
		}
		return err
	}
	if err := s.xmb.Push(ctx, session.Files.PushURL, xmb.Upload{Name: name, Body: bytes.NewReader(contentOf(name))}); err != nil {
		s.failed(name, err)
		// The server may have stored it before it died: nothing is owed, but it must go.
		s.ledger.acknowledged("", name, withdraw)
		return
	}
	s.ledger.acknowledged(kind, name, withdraw)
}

func (s *site) pull(ctx context.Context, _ *rand.Rand) {
	name := s.name("pull")
	url := originURL + "/" + name
	withdraw := func(ctx context.Context) error {
		return s.editList(ctx, func(list []xmb.File) []xmb.File {
			return slices.DeleteFunc(list, func(f xmb.File) bool { return f.URL == url })
		})
	}
	if err := s.editList(ctx, func(list []xmb.File) []xmb.File { return append(list, xmb.File{URL: url}) }); err != nil {
		s.failed(name, err)
		s.ledger.acknowledged("", name, withdraw)
		return
	}
	s.ledger.acknowledged("pull", name, withdraw)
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

func affiliate(ctx context.Context, token string) error {
	user := mcdata.Client{URL: serverURL, Token: token, HTTP: client}
	return user.SetAffiliation(ctx, group, true)
}

func (s *site) sendToGroup(_ context.Context, random *rand.Rand) {
	via := []string{"mbms", "mbms", "auto", "http"}[random.IntN(4)]
	name := s.name("group-" + via)
	path := filepath.Join(s.dir, name)
	if err := os.WriteFile(path, contentOf(name), 0o600); err != nil {
		s.faults.add("%w", err)
		return
	}
	defer os.Remove(path)
	if err := command(*binary, "mcdata", "send", path, "--group", group, "--via", via, "--server", serverURL, "--token", "user0"); err != nil {
		s.refused.Add(1)
		log.Printf("not acknowledged: %v", err)
		return
	}
	s.ledger.acknowledged("group", name, func(context.Context) error { return nil })
}
