package receiver

import (
	"bytes"
	"slices"
	"testing"
)

func (k keys) signed(t *testing.T, content files) recording {
	t.Helper()
	cfg := noCode
	cfg.SigningKey = k.signer
	return record(t, cfg, prepared{}, content)
}

func TestTrustAdmitsOnlySignedFiles(t *testing.T) {
	ours, dir := newKeys(t), t.TempDir()
	cfg, content := Config{Dir: dir, Trust: ours.trust}, files{"a": []byte("genuine")}
	record(t, noCode, prepared{}, content).replay(t, cfg).expect(t, "a", Refused, "not signed")
	newKeys(t).signed(t, content).replay(t, cfg).expect(t, "a", Refused, "signature")

	genuine := ours.signed(t, content)
	replace := func(old, forged string) (r recording) {
		for _, d := range genuine {
			r = append(r, bytes.ReplaceAll(d, []byte(old), []byte(forged)))
		}
		return r
	}
	replace("file:///a", "file:///b").replay(t, cfg).expect(t, "b", Refused, "signature")
	replace("genuine", "forgery").replay(t, cfg).expect(t, "a", Corrupt, "sha256")
	files{}.expectIn(t, dir)
	genuine.replay(t, cfg).expect(t, "a", Verified, "")
	content.expectIn(t, dir)
}

func TestTrustNeverGoesBack(t *testing.T) {
	k, dir := newKeys(t), t.TempDir()
	cfg, one, two := Config{Dir: dir, Trust: k.trust}, files{"a": []byte("one")}, files{"a": []byte("two")}
	var versions []recording
	for _, content := range []files{one, two, one, two} {
		versions = append(versions, k.signed(t, content))
	}
	versions[0].replay(t, cfg)
	versions[2].replay(t, cfg).expect(t, "a", Unchanged, "")
	versions[1].replay(t, cfg).expect(t, "a", Refused, "older")
	one.expectIn(t, dir)
	slices.Concat(versions[3], versions[2]).replay(t, cfg)
	two.expectIn(t, dir)
}

func TestEncryption(t *testing.T) {
	k, content := newKeys(t), files{"a": text, "empty": {}}
	for _, gzip := range []bool{false, true} {
		opts, dir := prepared{Key: k.key, Gzip: gzip, Dir: t.TempDir()}, t.TempDir()
		packets := record(t, noCode, opts, content)
		if bytes.Contains(packets.pcap(t).Bytes(), text[:20]) {
			t.Error("the capture shows plain text")
		}
		packets.replay(t, Config{Dir: dir}).expect(t, "a", Refused, "--key")
		packets.replay(t, Config{Dir: dir, Key: newKeys(t).key}).expect(t, "a", Refused, "another group key")
		files{}.expectIn(t, dir)

		// A second sender has the same ciphertext, so the halves fit.
		cfg := Config{Dir: dir, Key: k.key}
		packets.without(func(_ uint64, _, esi int) bool { return esi%2 == 1 }).replay(t, cfg)
		record(t, noCode, opts, content).without(func(_ uint64, _, esi int) bool { return esi%2 == 0 }).replay(t, cfg)
		content.expectIn(t, dir)
	}
}
