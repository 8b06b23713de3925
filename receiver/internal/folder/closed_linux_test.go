package folder

import (
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"example.com/flutecast/internal/listing"
)

// unprivileged returns a folder, and makes permissions bind this goroutine, also under root.
func unprivileged(t *testing.T) string {
	const nobody = 65534
	t.Helper()
	if os.Geteuid() == 0 {
		runtime.LockOSThread() // for good, so that the thread ends with the test
		if err := syscall.Setfsuid(nobody); err != nil {
			t.Skip(err)
		}
	}
	dir := t.TempDir()
	if os.Mkdir(dir+"/probe", 0) == nil && os.Mkdir(dir+"/probe/in", 0o700) == nil {
		t.Skip("permissions do not bind this user")
	}
	_ = os.Remove(dir + "/probe")
	return dir
}

func TestFoldersThatShutOutTheirOwnerAreUpdatedAndDeleted(t *testing.T) {
	dir := unprivileged(t)
	f, err := Open(Config{Dir: dir})
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	const name = "app/a/b/file"
	at := time.Unix(1e9, 0)
	entries := []listing.Entry{
		{Kind: listing.Folder, Path: "app", Mode: 0o755, ModTime: at},
		{Kind: listing.Folder, Path: "app/a", ModTime: at},
		{Kind: listing.Folder, Path: "app/a/b", Mode: 0o300, ModTime: at},
		{Kind: listing.File, Path: name, ModTime: at},
	}
	arrange := func(entries []listing.Entry, allow bool) Arranged {
		l := &listing.Listing{Entries: entries}
		l.Archive, l.Delete = true, true
		return f.Arrange(Plan{Listing: l, AllowDelete: allow, Fold: strings.ToLower, Delivered: func(int, Version) bool { return true }})
	}
	expectClosed := func() {
		t.Helper()
		if info, err := os.Lstat(filepath.Join(dir, "app/a")); err != nil || info.Mode().Perm() != 0 {
			t.Fatalf("the folder is not closed: %v, %v", info, err)
		}
	}
	for _, content := range []string{"old", "newer"} {
		version := publishClosed(t, f, name, content, 0o755, 0, 0o300)
		if done := arrange(entries, true); done.Err != nil {
			t.Fatal(done.Err)
		}
		if !f.Holds(name, version) {
			t.Errorf("%q does not count as held", content)
		}
		expectClosed()
	}
	if done := arrange(entries[:1], false); done.Err == nil {
		t.Error("a tree with something left to delete counts as arranged")
	}
	expectClosed()
	if done := arrange(entries[:1], true); done.Err != nil || !slices.Equal(done.Deleted, []string{name, "app/a/b", "app/a"}) {
		t.Errorf("deleted %q: %v", done.Deleted, done.Err)
	}
}

func publishClosed(t *testing.T, f *Folder, name, content string, folders ...fs.FileMode) Version {
	t.Helper()
	it := &Item{Path: name, Temp: "a.tmp", Admit: func(Standing) error { return nil }}
	copy(it.Version[:], content)
	it.Metadata = &listing.Metadata{ModTime: time.Unix(1e9, 0), Folders: folders}
	err := f.Work.WriteFile(it.Temp, []byte(content), 0o600)
	if err == nil {
		it.Info, err = f.Work.Lstat(it.Temp)
	}
	if err != nil {
		t.Fatal(err)
	}
	if f.Publish([]*Item{it}); it.Err != nil {
		t.Fatal(it.Err)
	}
	return it.Version
}

func TestFilesAndFoldersSwapPlacesInReadOnlyFolders(t *testing.T) {
	for _, mode := range []fs.FileMode{0o555, 0} {
		t.Run(mode.String(), func(t *testing.T) {
			dir := unprivileged(t)
			f, err := Open(Config{Dir: dir})
			if err != nil {
				t.Fatal(err)
			}
			defer f.Close()
			for _, name := range []string{"app/x", "app/x/y/z", "app/x"} {
				version := publishClosed(t, f, name, name, slices.Repeat([]fs.FileMode{mode}, strings.Count(name, "/"))...)
				for above := filepath.Dir(name); above != "."; above = filepath.Dir(above) {
					if err := os.Chmod(filepath.Join(dir, above), mode); err != nil {
						t.Fatal(err)
					}
				}
				if !f.Holds(name, version) {
					t.Errorf("%s does not count as held", name)
				}
			}
			if err := os.Chmod(filepath.Join(dir, "app"), 0o700); err != nil {
				t.Fatal(err)
			}
		})
	}
}
