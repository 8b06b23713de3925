package bmsc

import (
	"cmp"
	"context"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"example.com/flutecast/bmsc/internal/store"
	"example.com/flutecast/flute"
	"example.com/flutecast/ingest"
	"example.com/flutecast/xmb"
)

const (
	maxLocation = 2048
	maxPriority = 100
)

// servePush is xMB-U: PUT stores a file, and DELETE, an extension, cancels one.
func (s *Server) servePush(w http.ResponseWriter, r *http.Request) error {
	b, err := s.authenticate(r)
	if err != nil {
		return err
	}
	n, name := s.byPath(pushPath, r.URL.Path)
	if n == nil || !mayAccess(b.provider, n.provider) {
		return xmb.Errorf(http.StatusNotFound, "no session has this push-url")
	}
	name = strings.TrimLeft(name, "/") // from a client that adds its own slash to push-url
	switch r.Method {
	case http.MethodPut:
		if err = n.receive(w, r, name); err == nil {
			w.WriteHeader(http.StatusCreated)
		} else {
			n.pushFailed(name, err)
		}
	case http.MethodDelete:
		if err = s.durably(n.locked(func() error { return n.cancelPushed(name) })); err == nil {
			w.WriteHeader(http.StatusNoContent)
		}
	default:
		w.Header().Set("Allow", "PUT, DELETE")
		err = xmb.Errorf(http.StatusMethodNotAllowed, "a file is pushed with PUT, and cancelled with DELETE")
	}
	return err
}

func (n *session) pushFailed(name string, cause error) {
	_ = n.locked(func() error { // a deleted session has nothing to count
		n.counters.IngestErrors++
		n.complain("the push of %.200q failed: %v", name, cause)
		return nil
	})
}

func (n *session) receive(w http.ResponseWriter, r *http.Request, name string) error {
	s := n.server
	entry, err := pushOptions(r)
	if err != nil {
		return err
	}
	if err := n.locked(func() error { _, err := n.admit(name); return err }); err != nil {
		return err
	}
	pushes := &s.accountOf(n.provider).pushes
	if err := s.take(pushes, maxPushes, http.StatusTooManyRequests, "pushes in progress"); err != nil {
		return err
	}
	defer s.giveBack(pushes)

	blob, err := n.spoolBody(w, r)
	if err != nil {
		return cmp.Or(n.locked(func() error { return nil }), ingestFault(err))
	}
	installing := false
	err = n.locked(func() error {
		location, err := n.admit(name) // again: the session may have changed meanwhile
		if err != nil {
			return err
		}
		installing = true
		return n.install(withContent(store.File{Location: location, PushedAs: name, Entry: entry}, blob, r.Header.Get("Content-Type")))
	})
	if !installing {
		s.removeBlobs(true, blob.Name)
		return err
	}
	return ingestFault(err)
}

// spoolBody gives up when the session is deleted, even in the middle of a read.
func (n *session) spoolBody(w http.ResponseWriter, r *http.Request) (ingest.File, error) {
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	interrupted := make(chan struct{})
	stop := context.AfterFunc(n.ctx, func() {
		defer close(interrupted)
		cancel()
		_ = http.NewResponseController(w).SetReadDeadline(time.Now()) // not every transport has deadlines
	})
	defer func() {
		if !stop() {
			<-interrupted // w must not be used once the handler has returned
		}
	}()
	s := n.server
	return s.spool.Receive(w, r.WithContext(ctx), ingest.Options{MaxSize: s.cfg.MaxFileSize, SHA256: s.signer != nil})
}

func ingestFault(err error) error {
	// The BM-SC's own faults name its paths, so storeFault words them.
	if code := ingest.StatusCode(err); code != http.StatusInternalServerError && code != http.StatusServiceUnavailable {
		return xmb.Errorf(code, "%v", err)
	}
	return err
}

func pushOptions(r *http.Request) (entry xmb.File, err error) {
	if coding := r.Header.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return entry, xmb.Errorf(http.StatusUnsupportedMediaType, "Content-Encoding: %.40q is not supported; push the file as it is", coding)
	}
	query := r.URL.Query()
	for _, option := range []struct {
		name        string
		value       *int
		least, most int
	}{{"x-priority", &entry.Priority, -maxPriority, maxPriority}, {"x-repetitions", &entry.Repetitions, 1, 1e6}} {
		if !query.Has(option.name) {
			continue
		}
		if *option.value, err = strconv.Atoi(query.Get(option.name)); err != nil || *option.value < option.least || *option.value > option.most {
			return entry, xmb.Errorf(http.StatusBadRequest, "%s: must be a whole number from %d to %d", option.name, option.least, option.most)
		}
		query.Del(option.name)
	}
	for name := range query {
		return entry, xmb.Errorf(http.StatusBadRequest, "%.40q is not x-priority or x-repetitions; write a question mark in a name as %%3F", name)
	}
	return entry, nil
}

// admit returns the location of a file that may be pushed now.
func (n *session) admit(name string) (string, error) {
	location := n.pushedLocation(name)
	_, err := flute.LocationPath(location)
	switch {
	case filesOf(n.record.Settings).IngestMode != xmb.IngestPush:
		return "", xmb.Errorf(http.StatusForbidden, "ingest-mode: the session is in Pull mode")
	case n.over(time.Now()):
		return "", xmb.Errorf(http.StatusForbidden, "session-stop: the session has stopped")
	case name == "":
		return "", xmb.Errorf(http.StatusBadRequest, "the file's name must follow push-url")
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		return "", xmb.Errorf(http.StatusBadRequest, "the file's name must be UTF-8 without control characters")
	case len(location) > maxLocation:
		return "", xmb.Errorf(http.StatusBadRequest, "the file's display URL is over the limit of %d bytes", maxLocation)
	case err != nil:
		return "", xmb.Errorf(http.StatusBadRequest, "the file's name: %v", err)
	case slices.ContainsFunc(strings.Split(name, "/"), func(part string) bool { return part == "" || part == "." }):
		return "", xmb.Errorf(http.StatusBadRequest, `the file's name has an empty or "." part`)
	case n.files[location] == nil && !n.makeRoomForFile():
		return "", xmb.Errorf(http.StatusInsufficientStorage, "a session may hold at most %d files that are still to be sent", maxFiles)
	case n.files[location] == nil:
		if err := n.checkPath(location, n.period.Load(), func(*file) bool { return false }); err != nil {
			return "", xmb.Errorf(http.StatusConflict, "the file's name: %v", err)
		}
	}
	return location, nil
}

func (n *session) pushedLocation(name string) string {
	return xmb.FileURL(cmp.Or(filesOf(n.record.Settings).DisplayBaseURL, defaultDisplayBase), name)
}

func (n *session) cancelPushed(name string) error {
	if f := n.files[n.pushedLocation(name)]; f != nil && f.pushed() {
		n.cancelSending(f)
		return nil
	}
	for _, f := range n.files { // under an earlier display-base-url
		if f.pushed() && f.PushedAs == name {
			n.cancelSending(f)
			return nil
		}
	}
	return xmb.Errorf(http.StatusNotFound, "the session holds no pushed file %.200q", name)
}

// durably returns a cancellation's outcome once it is on disk. The file has gone by then,
// so this works on a full disk. "Not found" waits too, as it may answer a second try.
func (s *Server) durably(outcome error) error { return storeFault(cmp.Or(s.store.Flush(), outcome)) }
