package follow

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"

	"example.com/flutecast/flute/announce"
	"example.com/flutecast/receiver"
)

func readBundle(r io.Reader) ([]byte, error) {
	return io.ReadAll(io.LimitReader(r, announce.MaxSize+1)) // Parse refuses the excess
}

func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return readBundle(file)
}

// JoinFile joins the announcement in a file.
func (f *Follower) JoinFile(path string) error {
	bundle, err := readFile(path)
	if err == nil {
		err = f.join(path, bundle)
	}
	if err != nil {
		return fmt.Errorf("announcement %s: %w", path, err)
	}
	return nil
}

// Sessions lists the sessions of the announcement in a file, past ones too, to select from a capture.
func Sessions(path string) (sessions []receiver.Session, err error) {
	bundle, err := readFile(path)
	if err != nil {
		return nil, err
	}
	services, err := announce.Parse(bundle)
	for _, service := range services {
		for _, s := range service.Sessions {
			sessions = append(sessions, receiver.Session{Group: s.Group, Source: s.Source, TSI: s.TSI})
		}
	}
	if err == nil && len(sessions) == 0 {
		err = errors.New("it has no FLUTE session")
	}
	if err != nil {
		return nil, fmt.Errorf("announcement %s: %w", path, err)
	}
	return sessions, nil
}

// Arrived joins a received file that is an announcement, which annex L.2.3 of TS 26.346 names *.gzip.
func (f *Follower) Arrived(res receiver.Result) {
	if !res.Status.Delivered() || !strings.HasSuffix(res.Path, ".gzip") {
		return
	}
	if err := f.follow(res.Path); err != nil && !errors.Is(err, receiver.ErrNoSession) {
		f.log.Warn("cannot follow an announcement", "error", err)
	}
}

// follow is JoinFile, and has Run try again after a fault that may pass.
func (f *Follower) follow(path string) error {
	err := f.JoinFile(path)
	_, ofSystem := errors.AsType[syscall.Errno](err)
	f.mu.Lock()
	defer f.mu.Unlock()
	if delete(f.waiting, path); len(f.waiting) < maxWaiting && (errors.Is(err, errTooMany) || ofSystem && !errors.Is(err, fs.ErrNotExist)) {
		f.waiting[path] = struct{}{}
	}
	return err
}
