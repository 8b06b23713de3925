package fec_test

import (
	"math"
	"slices"
	"strings"
	"testing"

	"example.com/flutecast/fec"
)

const symbolLength = fec.DefaultSymbolLength

func planOne(t *testing.T, policy fec.Policy, length int64) fec.Plan {
	t.Helper()
	plans, err := policy.Plan([]int64{length}, 0.001)
	if err != nil {
		t.Fatalf("%+v, %d bytes: %v", policy, length, err)
	}
	checkPlan(t, policy, length, plans[0])
	return plans[0]
}

// checkPlan checks what a sender relies on in any plan.
func checkPlan(t *testing.T, policy fec.Policy, length int64, plan fec.Plan) {
	t.Helper()
	oti, p := plan.OTI, plan.OTI.Partition()
	k, longest := p.K(0), policy.SymbolLength
	if longest == 0 {
		longest = symbolLength
	}
	for fault, found := range map[string]bool{
		"invalid OTI":             oti.Validate() != nil || oti.TransferLength != length,
		"symbols too long":        oti.SymbolLength > longest,
		"too many symbols":        k+plan.Repair > oti.MaxESI()+1,
		"nothing sent":            plan.Copies < 1 || plan.Depth < 1,
		"repair for No-Code":      oti.ID == fec.NoCode && plan.Repair > 0,
		"needless interleaving":   plan.Depth > 1 && (plan.Repair == 0 || plan.Depth > p.Blocks()),
		"interleaving too deep":   plan.Depth > 1 && plan.Depth*k*oti.SymbolLength > 8<<20,
		"Raptor block under four": oti.ID == fec.Raptor && length > 0 && p.K(p.Blocks()-1) < 4,
		"not an MBMS code":        policy.MBMS && oti.ID > fec.Raptor,
	} {
		if found {
			t.Fatalf("%s: %+v gave %+v", fault, policy, plan)
		}
	}
	for _, piece := range oti.Slices(k, 0) {
		if policy.MBMS && oti.ID == fec.Raptor && k*piece >= 256<<10 {
			t.Fatalf("a sub-block of %d bytes: %+v", k*piece, plan)
		}
	}
}

func TestSmallFilesArriveUnderEveryCode(t *testing.T) {
	var e fec.Encoder
	var d fec.Decoder
	lengths := []int64{symbolLength - 1, symbolLength, symbolLength + 1, 2 * symbolLength, 3 * symbolLength, 4 * symbolLength, 4*symbolLength + 1, 16 * symbolLength, 16*symbolLength + 1}
	for length := range int64(70) {
		lengths = append(lengths, length)
	}
	for code := range fec.CodeRaptorQ + 1 {
		for _, length := range lengths {
			plan := planOne(t, fec.Policy{Code: code, ExpectLoss: 0.05}, length)
			k := plan.OTI.Partition().K(0)
			switch {
			case length == 0:
			case plan.OTI.ID == fec.NoCode:
				if plan.Copies < 3 || code != fec.CodeNone && length > 12 {
					t.Errorf("%v, %d bytes: %+v", code, length, plan)
				}
			case code != fec.CodeRS129 && k <= 16 && int64(k*plan.OTI.SymbolLength) >= length+int64(4*k):
				t.Errorf("%v, %d bytes: too much padding in %+v", code, length, plan)
			default:
				b := newBlock(t, &e, plan.OTI, k, plan.Repair)
				if r := b.receive(seeded(1), 1, plan.Repair); r.decode(&d) != nil || !slices.Equal(r.source, b.source) {
					t.Errorf("%v, %d bytes: one loss is not repaired", code, length)
				}
			}
		}
	}
}

func TestFailureIsSharedOverAllBlocks(t *testing.T) {
	const loss, failure = 0.05, 0.001
	lengths := append(slices.Repeat([]int64{5000}, 1000), 0, 100<<20)
	plans, err := fec.Policy{Code: fec.CodeRS, ExpectLoss: loss}.Plan(lengths, failure)
	if err != nil {
		t.Fatal(err)
	}
	var planned, withOneLess float64
	for _, plan := range plans {
		p := plan.OTI.Partition()
		for sbn := range p.Blocks() {
			k := p.K(sbn)
			planned += shortfall(k, k+plan.Repair, loss)
			withOneLess += shortfall(k, k+plan.Repair-1, loss)
		}
	}
	if planned > failure || withOneLess <= failure {
		t.Errorf("the transfer fails with probability %g, and %g with one symbol less a block", planned, withOneLess)
	}
}

func TestRaptorQWireCost(t *testing.T) {
	const length, header = 256 << 20, 58
	plan := planOne(t, fec.Policy{Code: fec.CodeRaptorQ, ExpectLoss: 0.05}, length)
	p := plan.OTI.Partition()
	if cost := float64(p.Symbols()+int64(p.Blocks()*plan.Repair)) * (symbolLength + header) / length; cost > 1.115 {
		t.Errorf("%.4f wire bytes a file byte", cost)
	}
}

func TestLargeFilesKeepBlocksSmall(t *testing.T) {
	for code := range fec.CodeRaptorQ + 1 {
		plan := planOne(t, fec.Policy{Code: code, ExpectLoss: 0.05}, 4<<30)
		if window := plan.Depth * plan.OTI.Partition().K(0) * symbolLength; window > 17<<20 {
			t.Errorf("%v holds %d bytes at once", code, window)
		}
	}
}

func TestOneByteOverASchemesLimit(t *testing.T) {
	for code, most := range map[fec.Code]int64{
		fec.CodeNone: 65536 * 65535, fec.CodeRS: 200 << 24, fec.CodeRaptor: 65535 * 8192, fec.CodeRaptorQ: 255 * 56403,
	} {
		policy := fec.Policy{Code: code, SymbolLength: 16}
		planOne(t, policy, most*16)
		if _, err := policy.Plan([]int64{1, most*16 + 1}, 0.001); err == nil || !strings.Contains(err.Error(), "too large") {
			t.Errorf("%v: %v", code, err)
		}
	}
}

func TestAuto(t *testing.T) {
	for _, test := range []struct {
		policy fec.Policy
		length int64
		want   fec.EncodingID
	}{
		{fec.Policy{}, 256 << 20, fec.ReedSolomon},
		{fec.Policy{ExpectLoss: 0.005}, 256 << 20, fec.ReedSolomon},
		{fec.Policy{ExpectLoss: 0.05}, 256 << 20, fec.RaptorQ},
		{fec.Policy{ExpectLoss: 0.05}, 100 << 10, fec.ReedSolomon},
		{fec.Policy{ExpectLoss: 0.05}, 10 << 30, fec.ReedSolomon},
		{fec.Policy{ExpectLoss: 0.05, FastLink: true}, 256 << 20, fec.ReedSolomon},
		{fec.Policy{ExpectLoss: 0.05, FixedRepair: true}, 256 << 20, fec.ReedSolomon},
		{fec.Policy{ExpectLoss: 0.05, SymbolLength: 3}, 100 << 10, fec.ReedSolomon},
		{fec.Policy{MBMS: true}, 256 << 20, fec.NoCode},
		{fec.Policy{MBMS: true, ExpectLoss: 0.05}, 256 << 20, fec.Raptor},
		{fec.Policy{MBMS: true, ExpectLoss: 0.05}, 20, fec.NoCode},
		{fec.Policy{MBMS: true, Repair: 0.1, FixedRepair: true}, 1 << 20, fec.Raptor},
	} {
		if got := planOne(t, test.policy, test.length).OTI.ID; got != test.want {
			t.Errorf("%+v, %d bytes: %v, want %v", test.policy, test.length, got, test.want)
		}
	}
}

func TestFixedRepair(t *testing.T) {
	for share, want := range map[float64][2]int{0: {200, 0}, 0.07: {200, 14}, 0.001: {200, 1}, 1: {120, 120}} {
		plan := planOne(t, fec.Policy{Repair: share, FixedRepair: true, ExpectLoss: 0.2}, 1200*symbolLength)
		if got := [2]int{plan.OTI.Partition().K(0), plan.Repair}; got != want {
			t.Errorf("repair %g: source and repair symbols %v, want %v", share, got, want)
		}
	}
}

func TestInterleaveBoundsTheDepth(t *testing.T) {
	for interleave, want := range map[int]int{0: 16, 1: 1, 5: 5, 16: 16} {
		if got := planOne(t, fec.Policy{Code: fec.CodeRS, ExpectLoss: 0.05, Interleave: interleave}, 1<<30).Depth; got != want {
			t.Errorf("Interleave %d gave a depth of %d, want %d", interleave, got, want)
		}
	}
}

func TestPolicyNamesTheFault(t *testing.T) {
	for want, policy := range map[string]fec.Policy{
		"code 9":            {Code: 9},
		"dialect 9":         {Dialect: 9},
		"not RaptorQ":       {MBMS: true, Code: fec.CodeRaptorQ},
		"length 65536":      {SymbolLength: 1 << 16},
		"length 3":          {SymbolLength: 3, Code: fec.CodeRaptor},
		"loss 95%":          {ExpectLoss: 0.95},
		"loss NaN":          {ExpectLoss: math.NaN()},
		"of 17 blocks":      {Interleave: 17},
		"repair -10%":       {Repair: -0.1},
		"no repair symbols": {Code: fec.CodeNone, Repair: 0.1, FixedRepair: true},
	} {
		if _, err := policy.Plan(nil, 0.001); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", policy, err, want)
		}
	}
}

func FuzzPlan(f *testing.F) {
	for code := range uint8(6) {
		f.Add(code, false, 0, 0.9, false, int64(1)<<33, 1e-25)
		f.Add(code, true, 65535, 0.05, false, int64(1)<<36, 1e-3)
		f.Add(code, false, 5, 10.0, true, int64(13), 0.5)
		f.Add(code, true, 0, 0.3, true, int64(1)<<39, 1e-3)
		f.Add(code, false, 1, 0.1, false, int64(math.MaxInt64), 1e-3)
	}
	f.Fuzz(func(t *testing.T, code uint8, mbms bool, size int, share float64, fixed bool, length int64, failure float64) {
		policy := fec.Policy{Code: fec.Code(code), MBMS: mbms, SymbolLength: size, ExpectLoss: share}
		if fixed {
			policy.ExpectLoss, policy.Repair, policy.FixedRepair = 0, share, true
		}
		if plans, err := policy.Plan([]int64{length}, failure); err == nil {
			checkPlan(t, policy, length, plans[0])
		}
	})
}
