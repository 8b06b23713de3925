//go:build unix

package tree

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"strings"
	"testing"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
)

func folderWith(t *testing.T, modes map[string]fs.FileMode) string {
	t.Helper()
	dir := t.TempDir()
	for name, mode := range modes {
		if err := errors.Join(os.WriteFile(dir+"/"+name, nil, 0o600), os.Chmod(dir+"/"+name, mode)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func TestLostModesAreToldOfOnce(t *testing.T) {
	dir := folderWith(t, map[string]fs.FileMode{"a.sh": 0o755, "b.sh": 0o755, "key": 0o600, "text": 0o644})
	for want, opts := range map[string]Options{
		"executable=2 private=1": {}, "executable=0 private=1": {Exclude: []string{"*.sh"}}, "": {Archive: true},
	} {
		var log strings.Builder
		opts.Logger = slog.New(slog.NewTextHandler(&log, nil))
		_, err := Find(t.Context(), []string{dir}, opts)
		if got := log.String(); err != nil || !strings.Contains(got, want) || strings.Count(got, "\n") != min(len(want), 1) {
			t.Errorf("got %q, want %q; %v", got, want, err)
		}
	}
}

func TestAFoldersContentsAloneCannotBeDeletedFrom(t *testing.T) {
	if _, err := Find(t.Context(), []string{t.TempDir() + "/."}, Options{Delete: true}); !errors.Is(err, errNoTree) {
		t.Error(err)
	}
}

func TestAFileThatCannotBeReadStopsDeletions(t *testing.T) {
	dir := folderWith(t, map[string]fs.FileMode{"a": 0o755 | fs.ModeSetuid, "b": 0o644})
	in, err := Find(t.Context(), []string{dir}, Options{Name: "t", Archive: true, Delete: true, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	in.Lister = in.NewLister(func(name string) string { return flute.FileLocation("base/" + name) })
	for e := range in.Walk {
		if e.Name == "t/b" {
			in.Lister.Finished("file:///base/t/b", fs.ErrPermission)
		}
	}
	parts, _ := in.Lister.Close()
	l, err := new(listing.Reader).Add(parts[0].Data)
	if err != nil || l.Delete || len(l.Entries) != 3 || l.Entries[1].Path != "base/t/a" || l.Entries[1].Mode != 0o755 || l.Entries[2].Kind != listing.Other {
		t.Errorf("%+v, %v", l, err)
	}
}
