package receiver

import (
	"bytes"
	"cmp"
	"io/fs"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/capture"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/sender"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	testSource = netip.MustParseAddrPort("192.0.2.1:5000")
	testGroup  = netip.MustParseAddrPort("233.252.0.1:4001")
)

type files map[string][]byte

func randomBytes(seed, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(b)
	return b
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (f files) write(t testing.TB, dir string) string {
	t.Helper()
	for name, data := range f {
		path := filepath.Join(dir, name)
		if err := cmp.Or(os.MkdirAll(filepath.Dir(path), 0o777), os.WriteFile(path, data, 0o666)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// expectIn checks that dir shows exactly these files.
func (f files) expectIn(t testing.TB, dir string) {
	t.Helper()
	found := 0
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error {
		if name == ".flutecast" {
			return fs.SkipDir
		}
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		found++
		if want, ok := f[name]; !ok || !bytes.Equal(must(os.ReadFile(filepath.Join(dir, name))), want) {
			t.Errorf("%s is there, and is not what was expected", name)
		}
		return nil
	})
	if err != nil || found != len(f) {
		t.Fatalf("found %d of %d files, %v", found, len(f), err)
	}
}

func workFiles(dir string) int {
	return len(must(os.ReadDir(filepath.Join(dir, ".flutecast", "work"))))
}

// recording is a sender's Output.
type recording [][]byte

func (r *recording) MaxDatagram() int     { return 1472 }
func (r *recording) Dest() netip.AddrPort { return testGroup }

func (r *recording) Write(buf []byte, lengths []int) error {
	for _, n := range lengths {
		*r, buf = append(*r, bytes.Clone(buf[:n])), buf[n:]
	}
	return nil
}

// prepared is how a recording's files are described.
type prepared struct {
	Gzip, MD5 bool
	Key, Dir  string
}

// record sends files in the order of their names. edit may falsify their descriptions.
func record(t testing.TB, cfg sender.Config, opts prepared, content files, edit ...func(*sender.File)) recording {
	t.Helper()
	var packets recording
	cfg.Output, cfg.Rate = &packets, sender.RateMax
	cfg.Gzip, cfg.MD5, cfg.Key, cfg.CacheDir = opts.Gzip, opts.MD5, opts.Key, opts.Dir
	s, dir := must(sender.New(cfg)), content.write(t, t.TempDir())
	defer s.Close()
	var objects []sender.File
	for name := range content {
		o := must(s.Describe(t.Context(), filepath.Join(dir, name), flute.FileLocation(name)))
		for _, f := range edit {
			f(&o)
		}
		objects = append(objects, o)
	}
	slices.SortFunc(objects, func(a, b sender.File) int { return strings.Compare(a.Location, b.Location) })
	must(s.Add(objects...))
	s.Finish()
	if err := s.Run(t.Context()); err != nil {
		t.Fatal(err)
	}
	return packets
}

// without drops the file packets for which lose is true.
func (r recording) without(lose func(toi uint64, sbn, esi int) bool) recording {
	return slices.DeleteFunc(slices.Clone(r), func(d []byte) bool {
		var p flute.Packet
		if p.Parse(d) != nil || p.TOI == 0 {
			return false
		}
		sbn, esi, _, _ := flute.ParsePayloadID(p.Payload, p.Codepoint)
		return lose(p.TOI, sbn, esi)
	})
}

// hiding makes attributes of a one-packet FDT unknown to the receiver.
func (r recording) hiding(attributes ...string) recording {
	out := slices.Clone(r)
	for i := range out {
		for _, name := range attributes {
			out[i] = bytes.ReplaceAll(out[i], []byte(name+"="), []byte(name[:len(name)-1]+"_="))
		}
	}
	return out
}

// pcap spaces the packets by a millisecond.
func (r recording) pcap(t testing.TB) *bytes.Buffer {
	t.Helper()
	var out bytes.Buffer
	w := capture.NewWriter(&out, testSource, testGroup, 0, time.Now(), capture.Options{})
	for _, d := range r {
		if err := w.Write(d, []int{len(d)}); err != nil {
			t.Fatal(err)
		}
		w.Skip(time.Millisecond)
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return &out
}

type results []Result

// replay runs a new Receiver over the packets.
func (r recording) replay(t testing.TB, cfg Config, prepare ...func(*Receiver)) (got results) {
	t.Helper()
	cfg.OnFile = func(res Result) { got = append(got, res) }
	receiver := must(New(cfg))
	for _, f := range prepare {
		f(receiver)
	}
	if err := cmp.Or(receiver.Replay(t.Context(), r.pcap(t)), receiver.Close()); err != nil {
		t.Fatal(err)
	}
	return got
}

// expect checks a file's last result, and that its error has some words.
func (r results) expect(t testing.TB, name string, status Status, words string) Result {
	t.Helper()
	for _, res := range slices.Backward(r) {
		if strings.HasSuffix(res.Location, name) {
			if res.Status != status || words != "" && (res.Err == nil || !strings.Contains(res.Err.Error(), words)) {
				t.Fatalf("%s is %s (%v), want %s (%s)", name, res.Status, res.Err, status, words)
			}
			return res
		}
	}
	t.Fatalf("no result for %s in %+v", name, r)
	return Result{}
}

type keys struct{ signer, trust, key string }

func newKeys(t testing.TB) keys {
	t.Helper()
	dir := t.TempDir()
	if err := trust.Generate(dir); err != nil {
		t.Fatal(err)
	}
	return keys{filepath.Join(dir, trust.SignKeyFile), filepath.Join(dir, trust.SignPubFile), filepath.Join(dir, trust.GroupKeyFile)}
}
