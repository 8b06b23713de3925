package trust

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"filippo.io/age"
	"golang.org/x/text/encoding/unicode"

	"example.com/flutecast/internal/testenv"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func generate(t *testing.T) (signKey, signPub, groupKey string) {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "keys")
	if err := Generate(dir); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, SignKeyFile), filepath.Join(dir, SignPubFile), filepath.Join(dir, GroupKeyFile)
}

func claim() Claim {
	sum := sha256.Sum256([]byte("content"))
	return Claim{Location: "file:///a", Length: 7, SHA256: sum[:], Time: time.Unix(1_800_000_000, 5), Encryption: "age"}
}

func TestSignatureCoversEveryField(t *testing.T) {
	key, pub, _ := generate(t)
	_, otherPub, _ := generate(t)
	signature := must(LoadSigner(key)).Sign(claim())
	verifier := must(LoadVerifier(pub))
	if err := verifier.Verify(claim(), signature); err != nil {
		t.Fatal(err)
	}
	for name, change := range map[string]func(*Claim){
		"location":   func(c *Claim) { c.Location += "x" },
		"length":     func(c *Claim) { c.Length++ },
		"digest":     func(c *Claim) { c.SHA256[0]++ },
		"time":       func(c *Claim) { c.Time = c.Time.Add(1) },
		"encryption": func(c *Claim) { c.Encryption = "" },
	} {
		c := claim()
		change(&c)
		if err := verifier.Verify(c, signature); !errors.Is(err, ErrBadSignature) {
			t.Errorf("changed %s: %v", name, err)
		}
	}
	if err := verifier.Verify(claim(), nil); !errors.Is(err, ErrUnsigned) {
		t.Errorf("no signature: %v", err)
	}
	if err := must(LoadVerifier(otherPub)).Verify(claim(), signature); !errors.Is(err, ErrBadSignature) {
		t.Errorf("another key: %v", err)
	}
	both := string(must(os.ReadFile(otherPub))) + string(must(os.ReadFile(pub)))
	if err := must(LoadVerifier(both)).Verify(claim(), signature); err != nil {
		t.Errorf("two trusted keys: %v", err)
	}
}

func TestOpenSSLReadsOurKeysAndSignature(t *testing.T) {
	openssl := testenv.Tool(t, "openssl")
	key, pub, _ := generate(t)
	message, signature := key+".msg", key+".sig"
	if err := errors.Join(os.WriteFile(message, claim().message(), 0o600),
		os.WriteFile(signature, must(LoadSigner(key)).Sign(claim()), 0o600)); err != nil {
		t.Fatal(err)
	}
	out, err := exec.CommandContext(t.Context(), openssl, "pkeyutl", "-verify", "-pubin", "-inkey", pub, "-rawin",
		"-in", message, "-sigfile", signature).CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

func TestGenerateNeverOverwrites(t *testing.T) {
	dir := t.TempDir()
	kept := filepath.Join(dir, GroupKeyFile)
	if err := os.WriteFile(kept, []byte("mine"), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := Generate(dir); !errors.Is(err, fs.ErrExist) {
		t.Fatalf("got %v", err)
	}
	if left := must(os.ReadDir(dir)); len(left) != 1 || string(must(os.ReadFile(kept))) != "mine" {
		t.Errorf("the folder changed: %v", left)
	}
}

func TestKeysAsPeopleSaveThem(t *testing.T) {
	key, pub, group := generate(t)
	want := must(LoadGroupKey(group)).Secret()
	for name, change := range map[string]func(string) string{
		"crlf":     strings.NewReplacer("\n", "\r\n").Replace,
		"one line": strings.NewReplacer("\n", " ").Replace,
		"indented": strings.NewReplacer("\n", "\n    ").Replace,
		"escaped":  strings.NewReplacer("\n", `\n`).Replace,
		"utf-16": func(s string) string {
			return must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(s))
		},
	} {
		saved := func(path string) string {
			if err := os.WriteFile(path+name, []byte(change(string(must(os.ReadFile(path))))), 0o600); err != nil {
				t.Fatal(err)
			}
			return path + name
		}
		if err := must(LoadVerifier(saved(pub))).Verify(claim(), must(LoadSigner(saved(key))).Sign(claim())); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if must(LoadGroupKey(saved(group))).Secret() != want {
			t.Errorf("%s: another group key", name)
		}
	}
}

func TestMistakesAreNamedAndSecretsAreNot(t *testing.T) {
	key, pub, group := generate(t)
	if _, err := LoadVerifier(key); err == nil || !strings.Contains(err.Error(), "is a private signing key") {
		t.Errorf("got %v", err)
	}
	if _, err := LoadGroupKey(pub); err == nil || !strings.Contains(err.Error(), "is a public signing key") {
		t.Errorf("got %v", err)
	}
	k := must(LoadGroupKey(group))
	cut := k.Secret()[:50]
	if _, err := LoadGroupKey(cut); err == nil || strings.Contains(err.Error(), cut[20:]) {
		t.Errorf("got %v", err)
	}
	if got := fmt.Sprintf("%v %+v", k, must(LoadSigner(key))); got != "[group key] [signing key]" {
		t.Errorf("printed %s", got)
	}
}

func TestEncryptionIsPlainAge(t *testing.T) {
	_, _, group := generate(t)
	k := must(LoadGroupKey(group))
	var sealed bytes.Buffer
	w := must(k.Encrypt(&sealed))
	must(io.WriteString(w, "the content"))
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	identities := must(age.ParseIdentities(bytes.NewReader(must(os.ReadFile(group)))))
	for _, r := range []io.Reader{
		must(age.Decrypt(bytes.NewReader(sealed.Bytes()), identities...)),
		must(k.Decrypt(bytes.NewReader(sealed.Bytes()))),
	} {
		if got := must(io.ReadAll(r)); string(got) != "the content" {
			t.Errorf("got %q", got)
		}
	}
	other := must(NewGroupKey())
	if _, err := other.Decrypt(&sealed); !errors.Is(err, ErrWrongKey) {
		t.Errorf("got %v", err)
	}
	mac := k.MAC("report", []byte("m"))
	if bytes.Equal(mac, k.MAC("needs", []byte("m"))) || bytes.Equal(mac, other.MAC("report", []byte("m"))) {
		t.Error("the MAC ignores the purpose or the key")
	}
}

func FuzzLoad(f *testing.F) {
	f.Add("-----BEGIN PUBLIC KEY-----\nMCowBQYDK2VwAyEA\n-----END PUBLIC KEY-----")
	f.Add("# comment\nAGE-SECRET-KEY-1QQQ")
	f.Fuzz(func(t *testing.T, text string) {
		text += "\n" // never a path
		if v, err := LoadVerifier(text); err == nil && v.Verify(claim(), []byte("x")) == nil {
			t.Error("a one-byte signature verified")
		}
		if s, err := LoadSigner(text); err == nil && len(s.Sign(claim())) != 64 {
			t.Error("not an Ed25519 signature")
		}
		if k, err := LoadGroupKey(text); err == nil && !strings.Contains(strings.ToUpper(text), k.Secret()) {
			t.Error("a key that the text does not hold")
		}
	})
}
