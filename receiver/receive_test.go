package receiver

import (
	"bytes"
	"crypto/md5"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"example.com/flutecast/fec"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/receiver/internal/assemble"
	"example.com/flutecast/sender"
)

var (
	allCodes = []fec.Code{fec.CodeNone, fec.CodeRS, fec.CodeRS129, fec.CodeRaptor, fec.CodeRaptorQ}
	noCode   = sender.Config{FEC: fec.Policy{Code: fec.CodeNone}}
	text     = bytes.Repeat([]byte("All units: the bridge is closed.\n"), 3000)
)

func smallPool(r *Receiver) { r.intake.pool = assemble.NewPool(r.store.Work(), 8<<10) }

// channels disturb a transfer by no more than it was planned for.
var channels = map[string]func(recording, *rand.Rand) recording{
	"loss": func(r recording, rng *rand.Rand) recording {
		return slices.DeleteFunc(slices.Clone(r), func([]byte) bool { return rng.Float64() < 0.15 })
	},
	"bursts": func(r recording, rng *rand.Rand) recording {
		left := 0
		return slices.DeleteFunc(slices.Clone(r), func([]byte) bool {
			if left--; rng.IntN(80) == 0 {
				left = 5
			}
			return left > 0
		})
	},
	"any order, twice": func(r recording, rng *rand.Rand) recording {
		r = slices.Concat(r, r)
		rng.Shuffle(len(r), func(i, j int) { r[i], r[j] = r[j], r[i] })
		return r
	},
}

func TestRoundTrip(t *testing.T) {
	const e = 32
	content := files{"text/a b%#地図.txt": text[:20000]}
	for _, size := range []int{0, 1, e, e + 1, 2 * e, 3 * e, 4 * e, 4*e + 1, 1000*e - 5} {
		content[fmt.Sprint(size)] = randomBytes(size, size)
	}
	for _, code := range allCodes {
		t.Run(code.String(), func(t *testing.T) {
			t.Parallel()
			cfg := sender.Config{FEC: fec.Policy{Code: code, SymbolLength: e, ExpectLoss: 0.2}}
			packets := record(t, cfg, prepared{Gzip: code%2 == 0}, content)
			for name, disturb := range channels {
				for _, prepare := range [][]func(*Receiver){nil, {smallPool}} {
					dir := t.TempDir()
					got := disturb(packets, rand.New(rand.NewPCG(1, uint64(code)))).replay(t, Config{Dir: dir}, prepare...)
					if len(got) != len(content) || slices.ContainsFunc(got, func(r Result) bool { return r.Status != Verified }) || workFiles(dir) != 0 {
						t.Fatalf("%s: %d work files, results %+v", name, workFiles(dir), got)
					}
					content.expectIn(t, dir)
				}
			}
		})
	}
}

func TestOver256Blocks(t *testing.T) {
	content, dir := files{"a": randomBytes(1, 300*200)}, t.TempDir()
	packets := record(t, sender.Config{FEC: fec.Policy{Code: fec.CodeRS, SymbolLength: 1, Repair: 0.01, FixedRepair: true}}, prepared{}, content)
	res := packets.without(func(_ uint64, sbn, esi int) bool { return esi == sbn%200 }).replay(t, Config{Dir: dir}).expect(t, "a", Verified, "")
	if content.expectIn(t, dir); res.RecoveredSymbols != 300 {
		t.Errorf("recovered %d symbols, want one in each of 300 blocks", res.RecoveredSymbols)
	}
}

func TestSubBlocks(t *testing.T) {
	content := files{"a": randomBytes(1, 700001)}
	packets := record(t, sender.Config{FEC: fec.Policy{MBMS: true, Code: fec.CodeRaptor, ExpectLoss: 0.1}}, prepared{}, content)
	for _, every := range []int{10, 1 << 20} {
		for _, prepare := range [][]func(*Receiver){nil, {smallPool}} {
			dir := t.TempDir()
			packets.without(func(_ uint64, _, esi int) bool { return esi%every == 5000%every }).replay(t, Config{Dir: dir}, prepare...)
			content.expectIn(t, dir)
		}
	}
}

func TestLaterRoundsAndRunsCompleteAFile(t *testing.T) {
	content := files{"a": randomBytes(1, 100000), "b": []byte("b")}
	for _, code := range allCodes {
		cfg := sender.Config{FEC: fec.Policy{Code: code, SymbolLength: 100, Repair: 0.1, FixedRepair: code != fec.CodeNone}}
		dir := t.TempDir()
		// Each run has its own sender, and none gives enough alone.
		for run, status := range []Status{Incomplete, Incomplete, Verified} {
			packets := record(t, cfg, prepared{}, content).without(func(toi uint64, _, esi int) bool { return toi == 1 && esi%3 != run })
			got := packets.replay(t, Config{Dir: dir})
			if status == Incomplete {
				got.expect(t, "a", status, "missing")
				files{"b": content["b"]}.expectIn(t, dir)
			}
			got.expect(t, "a", status, "")
		}
		content.expectIn(t, dir)
	}
}

func TestCloseFlagIsNotFinal(t *testing.T) {
	content, dir := files{"a": randomBytes(1, 10000)}, t.TempDir()
	round := record(t, noCode, prepared{}, content)
	third := func(_ uint64, _, esi int) bool { return esi == 3 }
	slices.Concat(round.without(third), round).replay(t, Config{Dir: dir}).expect(t, "a", Verified, "")
	content.expectIn(t, dir)
}

func TestCorruptFileNeverAppears(t *testing.T) {
	for _, opts := range []prepared{{}, {Gzip: true}} {
		content, dir := files{"a": slices.Concat(text, randomBytes(1, 2<<20))}, t.TempDir()
		good := record(t, noCode, opts, content)
		bad := slices.Clone(good)
		bad[100] = slices.Clone(bad[100])
		bad[100][500] ^= 1
		bad.replay(t, Config{Dir: dir}).expect(t, "a", Corrupt, "")
		files{}.expectIn(t, dir)
		good.replay(t, Config{Dir: dir}).expect(t, "a", Verified, "")
		content.expectIn(t, dir)
	}
}

func TestDigestsOfOtherSenders(t *testing.T) {
	content := files{"a": text}
	noXXH := func(o *sender.File) { o.XXH64 = nil }
	for name, c := range map[string]struct {
		edit func(*sender.File)
		want Status
	}{
		"MD5 of the plain bytes":      {func(*sender.File) {}, Verified},
		"MD5 of the compressed bytes": {func(o *sender.File) { sum := md5.Sum(must(os.ReadFile(o.Path))); o.MD5 = sum[:] }, Verified},
		"MD5 of neither":              {func(o *sender.File) { o.MD5[0]++ }, Corrupt},
		"none":                        {func(o *sender.File) { o.MD5 = nil }, Unverified},
	} {
		t.Run(name, func(t *testing.T) {
			packets := record(t, noCode, prepared{Gzip: true, MD5: true}, content, noXXH, c.edit)
			slices.Reverse(packets) // the data now comes before most copies of the FDT
			packets[5:].replay(t, Config{Dir: t.TempDir()}).expect(t, "a", c.want, "")
		})
	}
}

func TestDialectIsFoundOrNamed(t *testing.T) {
	content := files{"a": randomBytes(1, 450*16)}
	for _, dialect := range []fec.Dialect{fec.Rizzo, fec.Sequential, fec.RFC} {
		cfg := sender.Config{FEC: fec.Policy{Code: fec.CodeRS, Dialect: dialect, SymbolLength: 16, Repair: 0.02, FixedRepair: true}}
		packets := record(t, cfg, prepared{}, content).hiding("fc:RS-Dialect")
		noSpare := packets.without(func(_ uint64, _, esi int) bool { return esi < 3 })
		for name, c := range map[string]struct {
			packets recording
			given   fec.Dialect
			want    Status
		}{
			"by a spare":             {packets.hiding("fc:XXH64").without(func(_ uint64, sbn, esi int) bool { return esi > 0 && esi <= 3-sbn/2 }), 0, Unverified},
			"by a block not damaged": {packets.hiding("fc:XXH64").without(func(_ uint64, sbn, esi int) bool { return esi < 3 && sbn < 2 }), 0, Unverified},
			"by the digest":          {noSpare, 0, Verified},
			"by the user":            {noSpare.hiding("fc:XXH64"), dialect, Unverified},
			"not at all":             {noSpare.hiding("fc:XXH64"), 0, Incomplete},
		} {
			t.Run(dialect.String()+" "+name, func(t *testing.T) {
				dir := t.TempDir()
				got := c.packets.replay(t, Config{Dir: dir, Dialect: c.given})
				if got.expect(t, "a", c.want, ""); c.want == Incomplete {
					got.expect(t, "a", c.want, "--rs-dialect")
					files{}.expectIn(t, dir)
				} else {
					content.expectIn(t, dir)
				}
			})
		}
	}
}

// Rizzo's points are the RFC's times a constant, but for the first. Without
// symbol 0, any number of spares fits both, and they differ in that symbol.
func TestSparesDoNotAlwaysTellTheDialect(t *testing.T) {
	cfg := sender.Config{FEC: fec.Policy{Code: fec.CodeRS, Repair: 0.5, FixedRepair: true}}
	packets := record(t, cfg, prepared{}, files{"a": text}).hiding("fc:RS-Dialect").without(func(_ uint64, _, esi int) bool { return esi == 0 })
	packets.hiding("fc:XXH64").replay(t, Config{Dir: t.TempDir()}).expect(t, "a", Incomplete, "--rs-dialect")
	packets.replay(t, Config{Dir: t.TempDir()}).expect(t, "a", Verified, "")
}

func TestNewVersionReplacesUnfinishedWork(t *testing.T) {
	dir := t.TempDir()
	first := record(t, noCode, prepared{}, files{"a": randomBytes(1, 10000)})
	first.without(func(_ uint64, _, esi int) bool { return esi == 0 }).replay(t, Config{Dir: dir})
	if workFiles(dir) == 0 {
		t.Fatal("no work was kept")
	}
	second := files{"a": randomBytes(2, 10000)}
	rest := record(t, noCode, prepared{}, second)
	rest.without(func(_ uint64, _, esi int) bool { return esi != 0 }).replay(t, Config{Dir: dir}).expect(t, "a", Incomplete, "missing 7 of 8")
	rest.replay(t, Config{Dir: dir})
	if second.expectIn(t, dir); workFiles(dir) != 0 {
		t.Error("work was left behind")
	}
}

func TestReceivingAllocatesNothingPerPacket(t *testing.T) {
	content := files{"a": randomBytes(1, 20000*64)}
	cfg := sender.Config{FEC: fec.Policy{Code: fec.CodeRS, SymbolLength: 64, ExpectLoss: 0.05}}
	packets := record(t, cfg, prepared{}, content).without(func(_ uint64, _, esi int) bool { return esi%25 == 0 })
	r := must(New(Config{Dir: t.TempDir()}))
	defer r.Close()
	r.sessions.subscriptions = []*subscription{{Session: Session{AnyTSI: true}}}
	part := len(packets) * 2 / 5
	allocations := testing.AllocsPerRun(1, func() {
		for _, d := range packets[:part] {
			r.push(&mcast.Datagrams{Source: testSource, Dest: testGroup}, d)
		}
		packets = packets[part:]
	})
	if got := r.Stats().ReceivedBytes; allocations > float64(part)/50 || got < 64*int64(part) {
		t.Errorf("%v allocations for %d packets; %d bytes received", allocations, part, got)
	}
	r.intake.pool.Close()
}
