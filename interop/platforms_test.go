package interop

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"example.com/flutecast/internal/testenv"
)

var (
	arm64Build   = flag.String("arm64", "", "run this linux/arm64 build of flutecast under QEMU")
	windowsBuild = flag.String("windows", "", "run this windows/amd64 build of flutecast under Wine")
)

// TestPlatforms runs the builds for other systems against this one's.
func TestPlatforms(t *testing.T) {
	if *arm64Build+*windowsBuild == "" {
		t.Skip("name a build with -arm64 or -windows")
	}
	native := program{testenv.Binary(t)}
	if *arm64Build != "" {
		t.Run("arm64", func(t *testing.T) {
			emulated := program{testenv.Tool(t, "qemu-aarch64-static"), *arm64Build}
			testPlatform(t, native, emulated, true)
			t.Run("delivery with repair", func(t *testing.T) { testDelivery(t, emulated) })
		})
	}
	if *windowsBuild != "" { // Wine 8.0 lacks an ioctl without which Go opens no UDP socket
		t.Run("windows", func(t *testing.T) { testPlatform(t, native, append(wine(t), *windowsBuild), false) })
	}
}

// wine sets up Debian's wine64 in a folder of its own.
func wine(t *testing.T) program {
	loader, server, prefix := program{testenv.Tool(t, "/usr/lib/wine/wine64")}, "/usr/lib/wine/wineserver64", t.TempDir()
	t.Setenv("WINEPREFIX", prefix)
	t.Setenv("WINEDEBUG", "-all")
	t.Setenv("WINEDLLOVERRIDES", "mscoree,mshtml,winemenubuilder.exe=") // or it offers downloads, and writes to the home folder
	// With a server that stays, Wine's own services start once, and do not hold the pipes of a later run.
	check(t, exec.CommandContext(t.Context(), server, "--persistent").Run())
	t.Cleanup(func() {
		for _, how := range []string{"--kill", "--wait"} { // the server of this folder alone
			_ = exec.Command(server, how).Run() //nolint:noctx // the test's has ended
		}
	})
	check(t, exec.CommandContext(t.Context(), loader[0], "wineboot", "--init").Run())

	// Go takes its random numbers from a library that Wine 8.0 lacks. This one only points to the older call.
	library, exports := filepath.Join(prefix, "drive_c/windows/system32/bcryptprimitives.dll"), filepath.Join(prefix, "exports.def")
	if _, err := os.Stat(library); err != nil {
		check(t, os.WriteFile(exports, []byte("LIBRARY bcryptprimitives.dll\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n"), 0o600))
		program{testenv.Tool(t, "ld")}.run(t, "-m", "i386pep", "-shared", "-e", "0", "-o", library, exports)
	}
	return loader
}

// Under Wine 8.0, Go removes nothing through an os.Root, so there removes is false.
func testPlatform(t *testing.T, native, other program, removes bool) {
	files := makeFiles(t, 0, 20, 5000, 700_001)
	for _, code := range []string{"rs", "raptor", "raptorq"} {
		t.Run(code+" both ways", func(t *testing.T) {
			for _, pair := range [][2]program{{native, other}, {other, native}} {
				datagrams, start := readCapture(t, pair[0].capture(t, files, "--fec", code, "--repair", "100%"))
				out := t.TempDir()
				pair[1].run(t, "recv", "--pcap", writeCapture(t, withoutSymbols(t, datagrams, 0), start), "--out", out)
				if wrong := differing(t, out, files); wrong != nil {
					t.Errorf("from %v: %v differ", pair[0], wrong)
				}
			}
		})
	}
	t.Run("update", func(t *testing.T) { testUpdate(t, other) })
	t.Run("resume", func(t *testing.T) { testResume(t, other) })
	t.Run("tree both ways", func(t *testing.T) {
		testTree(t, native, other, removes)
		testTree(t, other, native, true)
	})
	t.Run("stream", func(t *testing.T) {
		got, log, err := other.try(t, "recv", "--pcap", other.capture(t, files[3:], "--stream"), "--out", "-")
		if got != string(readFile(t, files[3])) || err != nil && removes {
			t.Errorf("%d bytes on standard output: %v\n%s", len(got), err, log)
		}
	})
}

func (p program) capture(t *testing.T, files []string, flags ...string) string {
	t.Helper()
	pcap := filepath.Join(t.TempDir(), "s.pcap")
	p.run(t, slices.Concat([]string{"send", "--pcap", pcap}, flags, files)...)
	return pcap
}

// statuses receives a capture, and returns the files' statuses in the order of their names.
func (p program) statuses(t *testing.T, pcap, out string) string {
	t.Helper()
	stdout, _, _ := p.try(t, "recv", "--json", "--pcap", pcap, "--out", out)
	var all []string
	for line := range strings.Lines(stdout) {
		var result struct{ Location, Status string }
		if check(t, json.Unmarshal([]byte(line), &result)); result.Location != "" {
			all = append(all, filepath.Base(result.Location)+" "+result.Status)
		}
	}
	slices.Sort(all)
	return strings.Join(all, ", ")
}

// testUpdate replaces a file, in a run that must still know the other as its own.
func testUpdate(t *testing.T, flutecast program) {
	files, out := makeFiles(t, 5000, 300_000), t.TempDir()
	for i, want := range []string{"a.bin verified, b.bin verified", "a.bin unchanged, b.bin verified", "a.bin unchanged, b.bin verified"} {
		check(t, os.WriteFile(files[1], bytes.Repeat([]byte{byte(i)}, 300_000), 0o600))
		if got := flutecast.statuses(t, flutecast.capture(t, files), out); got != want || differing(t, out, files) != nil {
			t.Fatalf("version %d: got %s, want %s; %v differ", i, got, want, differing(t, out, files))
		}
	}
}

// testTree copies a folder exactly, and again after changes. It has no links, which Wine 8.0 cannot make.
func testTree(t *testing.T, from, to program, removes bool) {
	source, out := filepath.Join(t.TempDir(), "app"), t.TempDir()
	check(t, os.MkdirAll(filepath.Join(source, "empty"), 0o755))
	zeros := string(make([]byte, 2<<20))
	versions := []map[string]string{
		{"kept": "1", "sub/changed": "2", "old/gone": "3", "zeros": zeros},
		{"kept": "1", "sub/changed": "22", "old/gone": "3", "zeros": zeros},
	}
	if removes {
		versions = append(versions, map[string]string{"kept": "1", "old": "now a file"})
	}
	for version, files := range versions {
		for _, name := range []string{"kept", "sub", "old", "zeros"} {
			check(t, os.RemoveAll(filepath.Join(source, name)))
		}
		for name, content := range files {
			check(t, os.MkdirAll(filepath.Dir(filepath.Join(source, name)), 0o755))
			check(t, os.WriteFile(filepath.Join(source, name), []byte(content), 0o444))
		}
		check(t, filepath.WalkDir(source, func(path string, _ fs.DirEntry, err error) error {
			return errors.Join(err, os.Chtimes(path, time.Time{}, time.Unix(1e9+int64(version), 0)))
		}))
		to.run(t, "recv", "--pcap", from.capture(t, []string{source}, "--archive", "--delete"), "--out", out, "--allow-delete")
		if got, want := outline(t, filepath.Join(out, "app")), outline(t, source); got != want {
			t.Errorf("version %d from %v is\n%swant\n%s", version, from, got, want)
		}
	}
}

// outline lists the names, times and contents in a folder.
func outline(t *testing.T, dir string) string {
	var b strings.Builder
	check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		if fmt.Fprint(&b, strings.TrimPrefix(path, dir), " ", info.ModTime().Unix()); !info.IsDir() {
			fmt.Fprintf(&b, " %x", sha256.Sum256(readFile(t, path)))
		}
		return b.WriteByte('\n')
	}))
	return b.String()
}

// testResume gives each of two runs half of a file.
func testResume(t *testing.T, flutecast program) {
	files, out := makeFiles(t, 2_000_000), t.TempDir()
	datagrams, start := readCapture(t, flutecast.capture(t, files, "--fec", "none"))
	half, tables := len(datagrams)/2, datagrams[:10]
	if got := flutecast.statuses(t, writeCapture(t, datagrams[:half], start), out); got != "a.bin incomplete" {
		t.Fatalf("the first half gave %s", got)
	}
	if got := flutecast.statuses(t, writeCapture(t, slices.Concat(tables, datagrams[half:]), start), out); got != "a.bin verified" || differing(t, out, files) != nil {
		t.Errorf("the second half gave %s", got)
	}
}

// testDelivery has a receiver join late, on loopback, so that it needs the repair service too.
// The packets go to one host, since QEMU passes no multicast options to the kernel.
func testDelivery(t *testing.T, flutecast program) {
	files, out := makeFiles(t, 5000, 3_000_000), t.TempDir()
	announcement := flutecast.start(t, append([]string{
		"send", "--iface", "127.0.0.1", "--group", fmt.Sprint("127.0.0.1:", testenv.Group(t).Port()), "--rate", "5M", "--repair-listen", "127.0.0.1:0", "--linger", "1m",
	}, files...)...)
	report := flutecast.run(t, "recv", "--iface", "127.0.0.1", "--announcement", announcement, "--out", out, "--count", "2", "--timeout", "1m")
	if wrong := differing(t, out, files); wrong != nil || !strings.Contains(report, "by unicast") {
		t.Errorf("%v differ:\n%s", wrong, report)
	}
}
