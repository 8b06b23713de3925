package interop

import (
	"bytes"
	"crypto/sha3"
	"flag"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"testing"

	"example.com/flutecast/fec"
	"example.com/flutecast/internal/peers"
	"example.com/flutecast/internal/testenv"
)

var sweep = flag.Bool("sweep", false, "compare the codecs at many more block sizes, which takes many minutes")

// codecCase names some repair symbols of a block whose bytes follow from its size.
type codecCase struct {
	Peer                       string
	K, SymbolLength, SubBlocks int
	FirstESI, Count            int
}

var codecSchemes = map[string]fec.EncodingID{"zfec": fec.ReedSolomon, "raptor": fec.Raptor, "raptorq": fec.RaptorQ}

func (c codecCase) String() string {
	return fmt.Sprintf("%s,K=%d,E=%d,N=%d,ESI=%d", c.Peer, c.K, c.SymbolLength, c.SubBlocks, c.FirstESI)
}

func (c codecCase) oti() fec.OTI {
	return fec.OTI{ID: codecSchemes[c.Peer], SymbolLength: c.SymbolLength, SubBlocks: c.SubBlocks, Alignment: 4}
}

// file returns the block in file order.
func (c codecCase) file() []byte { return sha3.SumSHAKE128(nil, c.K*c.SymbolLength) }

func (c codecCase) encode(t *testing.T) (source, repair []byte) {
	t.Helper()
	source, repair = make([]byte, c.K*c.SymbolLength), make([]byte, c.Count*c.SymbolLength)
	c.oti().ToSymbols(source, c.file())
	if err := new(fec.Encoder).Encode(c.oti(), source, c.FirstESI, repair); err != nil {
		t.Fatal(err)
	}
	return source, repair
}

func (c codecCase) encodeByPeer(t *testing.T, peer peers.Codec) []byte {
	t.Helper()
	repair, err := peer.Run(t.Context(), c.file(), "encode", c.SymbolLength, c.SubBlocks, c.FirstESI, c.Count)
	if err != nil {
		t.Fatal(err)
	}
	return repair
}

// lose picks as many source symbols as the repair can safely replace.
func (c codecCase) lose() []int {
	spare := map[string]int{"raptor": 20, "raptorq": 2}[c.Peer]
	return slices.Sorted(slices.Values(rand.New(rand.NewPCG(1, 2)).Perm(c.K)[:min(c.K, c.Count-spare)]))
}

// checkOurCodec holds our encoder and decoder to a peer's repair symbols.
func (c codecCase) checkOurCodec(t *testing.T, theirs []byte) {
	t.Helper()
	source, ours := c.encode(t)
	if !bytes.Equal(ours, theirs) {
		t.Fatal("our repair symbols differ from the peer's")
	}
	missing := c.lose()
	for _, esi := range missing {
		clear(source[esi*c.SymbolLength:][:c.SymbolLength])
	}
	esis := make([]int, c.Count)
	for i := range esis {
		esis[i] = c.FirstESI + i
	}
	if err := new(fec.Decoder).Decode(c.oti(), source, missing, esis, slices.Collect(slices.Chunk(theirs, c.SymbolLength))); err != nil {
		t.Fatal(err)
	}
	file := make([]byte, len(source))
	if c.oti().FromSymbols(file, source); !bytes.Equal(file, c.file()) {
		t.Error("we decoded wrong bytes from the peer's symbols")
	}
}

func (c codecCase) checkPeerDecodes(t *testing.T, peer peers.Codec) {
	t.Helper()
	source, repair := c.encode(t)
	var input []byte
	missing, size := c.lose(), c.SymbolLength
	for esi := range c.K {
		if !slices.Contains(missing, esi) {
			input = peers.AppendSymbol(input, esi, source[esi*size:][:size])
		}
	}
	for i := range c.Count {
		input = peers.AppendSymbol(input, c.FirstESI+i, repair[i*size:][:size])
	}
	file, err := peer.Run(t.Context(), input, "decode", size, c.SubBlocks, c.K)
	if err != nil || !bytes.Equal(file, c.file()) {
		t.Errorf("the peer did not rebuild the block from our symbols: %v", err)
	}
}

func findCodec(t *testing.T, name string) peers.Codec {
	t.Helper()
	if name == "zfec" {
		const python = "/usr/bin/python3" // Debian's packages are not on the path of any other.
		if err := exec.CommandContext(t.Context(), python, "-c", "import zfec").Run(); err != nil {
			testenv.Missing(t, "python3-zfec is not installed: run interop/install")
		}
		return peers.Codec{Command: []string{python, "python/zfec_peer.py"}, Name: name}
	}
	driver, err := peers.Driver("codec-peer")
	if err != nil {
		testenv.Missing(t, err.Error())
	}
	return peers.Codec{Command: []string{driver}, Name: name}
}

func compareCodec(t *testing.T, name string, cases []codecCase) {
	t.Helper()
	peer := findCodec(t, name)
	for _, c := range cases {
		t.Run(c.String(), func(t *testing.T) {
			t.Parallel()
			c.checkOurCodec(t, c.encodeByPeer(t, peer))
			c.checkPeerDecodes(t, peer)
		})
	}
}

// blockSizes returns the usual sizes, or with -sweep also every size that
// next reaches up to the last of them.
func blockSizes(next func(k int) int, usual ...int) []int {
	for k, last := usual[0], usual[len(usual)-1]; *sweep && k < last; k = next(k) {
		usual = append(usual, k)
	}
	slices.Sort(usual)
	return slices.Compact(usual)
}

func TestCodecZfec(t *testing.T) {
	var cases []codecCase
	for _, k := range blockSizes(func(k int) int { return k + 1 }, 1, 4, 200, 254) {
		cases = append(cases, codecCase{"zfec", k, 100, 1, k, 255 - k})
	}
	compareCodec(t, "zfec", cases)
}

func TestCodecRaptor(t *testing.T) {
	cases := []codecCase{{"raptor", 50, 1408, 1, 65536 - 40, 40}}
	for _, k := range blockSizes(func(k int) int { return k + 1 + k/100 }, 4, 5, 6, 7, 10, 16, 33, 100, 256, 1000, 8192) {
		cases = append(cases, codecCase{"raptor", k, 36, 1, k, 40})
	}
	compareCodec(t, "raptor", cases)
}

func TestCodecRaptorQ(t *testing.T) {
	cases := []codecCase{
		{"raptorq", 50, 1408, 1, 1<<24 - 40, 40},
		{"raptorq", 50, 100, 7, 50, 40},
		{"raptorq", 300, 1408, 44, 300, 40},
	}
	// P is prime at 49, 55, 213, 1136 and 9916. The sweep meets every K'.
	for _, k := range blockSizes(func(k int) int { return k + 1 + k/150 }, 1, 2, 3, 10, 11, 18, 49, 55, 101, 213, 1000, 1136, 9916, 56403) {
		cases = append(cases, codecCase{"raptorq", k, 36, 1, k, 40})
	}
	compareCodec(t, "raptorq", cases)
}
