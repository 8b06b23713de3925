package listing

import (
	"fmt"
	"io/fs"
	"reflect"
	"slices"
	"testing"
	"time"

	"example.com/flutecast/internal/trust"
)

func sample(t testing.TB, files int) (*Listing, []Part) {
	t.Helper()
	at := time.Unix(-5, 6)
	l := &Listing{Terms{Archive: true, Delete: true, Exclude: []string{"*.o"}, Base: "b/", Began: at}, []Entry{
		{Kind: Folder, Path: "b/t", Mode: 0o777 | fs.ModeSticky, ModTime: at},
		{Kind: Link, Path: "b/t/\xff", Depth: 1, ModTime: at, Target: "../x"},
	}}
	for i := range files {
		l.Entries = append(l.Entries, Entry{Path: fmt.Sprint("b/t/", i), Depth: 1, Mode: 0o640, ModTime: at})
	}
	w := NewWriter()
	for _, e := range l.Entries {
		w.Add(e)
	}
	w.Add(Entry{Kind: Unsent, Path: "b/t/0"})
	l.Entries[2].Kind = Other
	parts, err := w.Close(l.Terms)
	if err != nil {
		t.Fatal(err)
	}
	return l, parts
}

func TestAListingIsWholeOnlyWithEveryPart(t *testing.T) {
	want, parts := sample(t, 3000)
	var r Reader
	for i, part := range slices.Backward(slices.Concat(parts, parts[1:])) {
		got, err := r.Add(part.Data)
		if err != nil || i > 0 && got != nil || i == 0 && !reflect.DeepEqual(got, want) || len(parts) < 3 {
			t.Fatalf("with %d of %d parts to go: %v, %v", i, len(parts), got != nil, err)
		}
	}
}

func TestPathsHaveOneSpelling(t *testing.T) {
	for _, path := range []string{"", "/a", "a/", "a//b", "./a", "a/../b", "..", "a\x00"} {
		w := NewWriter()
		w.Add(Entry{Path: path})
		parts, _ := w.Close(Terms{})
		if _, err := new(Reader).Add(parts[0].Data); err == nil {
			t.Errorf("%q is taken", path)
		}
	}
}

func TestLinksThatMayLeaveTheirTree(t *testing.T) {
	for target, want := range map[string]bool{
		"x": false, "./x/": false, "..": false, "../x": false, "../..": true, "../../t/x": true, "/etc": true, "x/../y": true, "..x": false,
	} {
		if got := (&Entry{Path: "base/t/d/link", Depth: 2, Target: target}).Escapes(); got != want {
			t.Errorf("%s: %v", target, got)
		}
	}
	if !(&Entry{Path: "t/link", Depth: 9, Target: "../.."}).Escapes() {
		t.Error("a false depth leads above the output folder")
	}
}

func TestMetadataIsSignedForOneFile(t *testing.T) {
	dir := t.TempDir()
	if err := trust.Generate(dir); err != nil {
		t.Fatal(err)
	}
	signer, _ := trust.LoadSigner(dir + "/" + trust.SignKeyFile)
	verifier, _ := trust.LoadVerifier(dir + "/" + trust.SignPubFile)
	want := &Metadata{0o600, time.Unix(7, 8), []fs.FileMode{0o755, 0o700}}
	file, other := trust.Claim{Location: "a", SHA256: make([]byte, 32)}, trust.Claim{Location: "b", SHA256: make([]byte, 32)}
	text := want.Text(signer, file)
	if got, err := ParseMetadata(text, verifier, file); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%v, %v", got, err)
	}
	for _, forged := range []string{"7 8 644" + text[len("7 8 600"):], want.Text(nil, file), want.Text(signer, other)} {
		if _, err := ParseMetadata(forged, verifier, file); err == nil {
			t.Errorf("%s is taken", forged)
		}
	}
}

func FuzzPart(f *testing.F) {
	_, parts := sample(f, 2)
	f.Add(parts[0].Data, "1 2 6755 2755")
	f.Fuzz(func(t *testing.T, part []byte, metadata string) {
		if m, err := ParseMetadata(metadata, nil, trust.Claim{}); err == nil && m.Mode&^ModeBits != 0 {
			t.Errorf("mode %v", m.Mode)
		}
		if l, _ := new(Reader).Add(part); l != nil && slices.ContainsFunc(l.Entries, func(e Entry) bool { return e.Mode&^ModeBits != 0 || e.Path[0] == '/' }) {
			t.Errorf("%+v", l)
		}
	})
}
