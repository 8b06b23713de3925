//go:build unix

package receiver

import (
	"bytes"
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
	"example.com/flutecast/sender"
)

// build changes a folder by lines such as "t/a 640 text", "t/d/ 700", "t/l -> a" and "t/a gone".
func build(t *testing.T, dir string, lines ...string) string {
	t.Helper()
	t.Cleanup(func() { // so that the folder can be removed
		_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, _ error) error {
			if d != nil && d.IsDir() {
				_ = os.Chmod(path, 0o700)
			}
			return nil
		})
	})
	for _, line := range lines {
		f := append(strings.Fields(line), "")
		path := filepath.Join(dir, f[0])
		var mode fs.FileMode
		_, _ = fmt.Sscanf(f[1], "%o", &mode)
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		if err != nil {
			t.Fatal(err)
		}
		switch {
		case f[1] == "gone":
			err = os.RemoveAll(path)
		case f[1] == "->":
			err = cmp.Or(os.RemoveAll(path), os.Symlink(f[2], path))
		case strings.HasSuffix(f[0], "/"):
			err = cmp.Or(os.MkdirAll(path, 0o755), os.Chmod(path, mode))
		default: // all have one time, as in a reproducible build
			err = cmp.Or(os.RemoveAll(path), os.WriteFile(path, []byte(f[2]), 0o600), os.Chmod(path, mode), os.Chtimes(path, time.Time{}, time.Unix(1e9, 0)))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// survey describes all that is in a folder.
func survey(t *testing.T, dir string) map[string]string {
	t.Helper()
	all := map[string]string{}
	if err := filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info := must(d.Info())
		content, _ := os.Readlink(path)
		if info.Mode().IsRegular() {
			content = string(must(os.ReadFile(path)))
		}
		all[path[len(dir):]] = fmt.Sprint(info.Mode(), info.ModTime().Unix(), " ", content)
		return nil
	}); err != nil {
		t.Fatal(err)
	}
	return all
}

func expectSameTree(t *testing.T, source, out string, own ...string) {
	t.Helper()
	want, got := survey(t, source+"/t"), survey(t, out+"/t")
	for _, name := range own {
		if _, ok := got["/"+name]; !ok {
			t.Errorf("%s is gone", name)
		}
		delete(got, "/"+name)
		delete(want, "/"+name)
	}
	if !maps.Equal(got, want) {
		t.Fatalf("got\n%v\nwant\n%v", got, want)
	}
}

func recordTree(t *testing.T, cfg sender.Config, source string, exclude ...string) (packets recording) {
	t.Helper()
	cfg.Output, cfg.Rate = &packets, sender.RateMax
	s := must(sender.New(cfg))
	defer s.Close()
	must(s.Send(t.Context(), sender.Transfer{Paths: []string{source + "/t"}, Archive: true, Delete: true, Exclude: exclude}))
	return packets
}

// arrange replays the packets, and expects the tree's last outcome to be an error with these words, or none.
func (r recording) arrange(t *testing.T, cfg Config, words string) {
	t.Helper()
	var trees []Tree
	cfg.OnTree = func(tree Tree) { trees = append(trees, tree) }
	got := r.replay(t, cfg)
	if len(trees) == 0 {
		t.Fatalf("no tree after %+v", got)
	}
	if err := trees[len(trees)-1].Err; (err == nil) != (words == "") || err != nil && !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want %q", err, words)
	}
}

func TestATreeAndItsUpdateArriveExactly(t *testing.T) {
	k := newKeys(t)
	for name, cfg := range map[string]sender.Config{
		"plain": {}, "signed and encrypted": {SigningKey: k.signer, Key: k.key}, "download profile": {FEC: fec.Policy{MBMS: true}},
	} {
		t.Run(name, func(t *testing.T) {
			source, out := t.TempDir(), build(t, t.TempDir())
			to := Config{Dir: out, AllowDelete: true, Key: cfg.Key}
			if cfg.SigningKey != "" {
				to.Trust = k.trust
			}
			build(t, source, "t/run 755 a", "t/key 400 b", "t/same 644 c", "t/empty/ 750", "t/ro/a 444 d", "t/ro/ 555", "t/link -> run", "t/d/up -> ../key",
				"t/old/deep/x 644 e", "t/old/deep/ 555", "t/f2d 644 f", "t/f2l 644 g", "t/d2f/x 644 h", "t/d2l/x 644 i", "t/l2d -> d", "t/l2f -> d", "t/e2f/ 755",
				"t/edited 644 j", "t/kept.log 644 k", "t/timed 644 l")
			recordTree(t, cfg, source).arrange(t, to, "")
			expectSameTree(t, source, out)

			build(t, out, "t/mine 644 m", "t/edited 644 by-hand", "t/mydir/ 755", "t/mylink -> run")
			build(t, source, "t/run 700 a", "t/same 644 C", "t/empty gone", "t/ro/ 755", "t/ro/b 444 n", "t/ro/ 555", "t/link -> key", "t/old/deep/ 755", "t/old gone",
				"t/f2d gone", "t/f2d/ 711", "t/f2l -> run", "t/d2f 644 o", "t/d2l -> d", "t/l2d gone", "t/l2d/x 644 p", "t/l2f 644 q", "t/e2f 644 r", "t/edited gone")
			if err := os.Chtimes(source+"/t/timed", time.Time{}, time.Unix(5e8, 0)); err != nil {
				t.Fatal(err)
			}
			update := recordTree(t, cfg, source, "*.log")
			update.arrange(t, to, "")
			expectSameTree(t, source, out, "mine", "edited", "mydir", "mylink")

			build(t, source, "t/timed gone", "t/run gone", "t/kept.log gone") // they are still the receiver's
			recordTree(t, cfg, source).arrange(t, to, "")
			expectSameTree(t, source, out, "mine", "edited", "mydir", "mylink")
		})
	}
}

func TestNothingIsDeletedWithoutLeaveOrBeforeTheRestHasArrived(t *testing.T) {
	source, out := build(t, t.TempDir(), "t/old 644 a", "t/new 644 b"), t.TempDir()
	recordTree(t, sender.Config{}, source).arrange(t, Config{Dir: out}, "")
	update := recordTree(t, sender.Config{}, build(t, source, "t/old gone", "t/new 666 c"))
	update.without(func(uint64, int, int) bool { return true }).arrange(t, Config{Dir: out, AllowDelete: true}, "has not arrived; nothing was deleted")
	if mode := must(os.Stat(out + "/t/new")).Mode(); mode != 0o644 {
		t.Errorf("the old content has the new mode, %v", mode)
	}
	update.arrange(t, Config{Dir: out}, "--allow-delete")
	files{"t/old": []byte("a"), "t/new": []byte("c")}.expectIn(t, out)
}

func TestABrokenOffTransferNeitherUndoesNorFailsTheNext(t *testing.T) {
	source := build(t, t.TempDir(), "t/secret 644 a", "t/last 644 b", "t/cur -> one")
	first := recordTree(t, sender.Config{TSI: 1, FEC: fec.Policy{Code: fec.CodeNone}}, source).without(func(toi uint64, _, _ int) bool { return toi == 1 })
	second := recordTree(t, sender.Config{TSI: 2}, build(t, source, "t/secret 600 a", "t/cur -> two"))
	unlisted := slices.Clone(first)
	for i := range unlisted {
		unlisted[i] = bytes.ReplaceAll(unlisted[i], []byte("fc:Inline"), []byte("fc:Absent"))
	}
	for _, first := range []recording{first, unlisted} {
		for range 5 { // the two end in either order
			out := t.TempDir()
			slices.Concat(first, second).arrange(t, Config{Dir: out, AllowDelete: true}, "")
			expectSameTree(t, source, out)
		}
	}
}

func TestAnOldSignedTreeChangesNothing(t *testing.T) {
	k := newKeys(t)
	from, to := sender.Config{SigningKey: k.signer}, Config{Dir: t.TempDir(), Trust: k.trust, AllowDelete: true}
	source := build(t, t.TempDir(), "t/a 644 a", "t/b 644 b", "t/abs -> /etc")
	first := recordTree(t, from, source)
	second := recordTree(t, from, build(t, source, "t/a 600 a", "t/b gone", "t/c 644 c", "t/abs -> /usr"))
	first.arrange(t, to, "")
	second.arrange(t, to, "")
	first.arrange(t, to, "older")
	expectSameTree(t, source, to.Dir)

	record(t, from, prepared{}, files{"t/later": nil}).replay(t, to)
	second.arrange(t, to, "")
	recordTree(t, sender.Config{}, build(t, t.TempDir(), "t/ 755")).arrange(t, to, "not signed")
	expectSameTree(t, source, to.Dir, "later")
}

func TestAPrivateFileIsPrivateBeforeTheListingComes(t *testing.T) {
	out := t.TempDir()
	packets := recordTree(t, sender.Config{FEC: fec.Policy{Code: fec.CodeNone}}, build(t, t.TempDir(), "t/key 600 a", "t/d/x 644 b", "t/d/ 700"))
	for i := range packets {
		packets[i] = bytes.ReplaceAll(packets[i], []byte("fc:Inline"), []byte("fc:Absent"))
	}
	packets.arrange(t, Config{Dir: out}, "has not arrived")
	if key, d := must(os.Stat(out+"/t/key")).Mode(), must(os.Stat(out+"/t/d")).Mode().Perm(); key != 0o600 || d != 0o700 {
		t.Errorf("the modes are %v and %v", key, d)
	}
}

func TestAListingDoesNotShowUnderAKey(t *testing.T) {
	k := newKeys(t)
	packets := recordTree(t, sender.Config{Key: k.key}, build(t, t.TempDir(), "t/link -> secret"))
	packets.arrange(t, Config{Dir: t.TempDir()}, "--key")
	packets.arrange(t, Config{Dir: t.TempDir(), Key: k.key}, "")
}

// crafted sends any entries as a listing.
func crafted(entries ...listing.Entry) (packets recording) {
	w := listing.NewWriter()
	for _, e := range entries {
		w.Add(e)
	}
	s := must(flute.NewSender(flute.SenderConfig{TSI: 1}))
	for _, part := range must(w.Close(listing.Terms{Archive: true, Delete: true})) {
		must(s.Add(flute.Source{File: flute.File{Location: part.Location, Inline: part.Data}, Plan: must(fec.Policy{}.Plan([]int64{0}, 0.001))[0]}))
	}
	var b flute.Batch
	for s.Fill(&b, time.Now(), 1<<20); len(b.Lengths) > 0; s.Fill(&b, time.Now(), 1<<20) {
		_ = packets.Write(b.Data, b.Lengths)
	}
	return packets
}

func TestACraftedListingChangesNothingButItsOwn(t *testing.T) {
	top := build(t, t.TempDir(), "outside/x 600 a", "outside/ 700", "out/way -> ../outside", "out/private/x 600 b", "out/private/ 700", "out/mine 600 c")
	before, to := survey(t, top+"/outside"), Config{Dir: top + "/out", AllowDelete: true}
	folder := func(path string) listing.Entry { return listing.Entry{Kind: listing.Folder, Path: path, Mode: 0o777} }
	link := func(path, target string) listing.Entry {
		return listing.Entry{Kind: listing.Link, Path: path, Depth: 9, Target: target}
	}
	for words, entries := range map[string][]listing.Entry{
		"damaged":             {folder("../outside")},
		"way is a symbolic":   {folder("way"), folder("way/d"), link("way/x", "y"), {Path: "way/x", Mode: 0o777}},
		"reserved":            {folder(".flutecast"), link(".flutecast/ledger", "x")},
		"out of its tree":     {link("a", "../outside"), link("b", top), link("c", "."), link("d", "c/.."), link("e", ".flutecast")},
		"behind another link": {link("f", "private"), link("f/y", "x")},
		"open it to others":   {folder("private")},
		"has not arrived":     {{Path: "mine", Mode: 0o777}},
		"has that name":       {link("mine", "x")},
	} {
		crafted(entries...).arrange(t, to, words)
	}
	for _, name := range []string{"a", "b", "d", "e", "private/y"} {
		if _, err := os.Lstat(top + "/out/" + name); err == nil {
			t.Errorf("%s was made", name)
		}
	}
	after := survey(t, top+"/out")
	if !maps.Equal(survey(t, top+"/outside"), before) || !strings.HasPrefix(after["/private"], "drwx------") ||
		after["/mine"] != "-rw------- 1000000000 c" || after["/private/x"] != "-rw------- 1000000000 b" {
		t.Errorf("something has changed: %v", after)
	}
}

func TestNoFileIsWrittenThroughALink(t *testing.T) {
	k := newKeys(t)
	outside, from, to := t.TempDir(), sender.Config{SigningKey: k.signer}, Config{Dir: t.TempDir(), Trust: k.trust}
	recordTree(t, from, build(t, t.TempDir(), "t/d -> "+outside, "t/f -> "+outside+"/f")).arrange(t, to, "")
	content := files{"t/d/x": []byte("a"), "t/f": []byte("b")}
	record(t, from, prepared{}, content).replay(t, to)
	content.expectIn(t, to.Dir)
	files{}.expectIn(t, outside)
}
