package repair

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"example.com/flutecast/flute"
)

const needsMagic = "flutecast-needs/1"

// Verdict is the server's answer for one file.
type Verdict string

// The verdicts.
const (
	Multicast Verdict = "multicast" // symbols have left: look again, then ask again or fetch
	Unicast   Verdict = "unicast"   // fetch now
	Wait      Verdict = "wait"      // the file, or its repair, is still being sent
	Gone      Verdict = "gone"      // this version is no longer offered
)

// Needs is what one receiver lacks. It is the body of a request for multicast
// repair, which is an extension of Flutecast.
type Needs struct {
	Asker string      // tells receivers apart for as long as they run
	Round uint64      // the number of rounds that the last answer gave
	Loss  float64     // share of packets
	Files []FileNeeds // that lack symbols
}

// FileNeeds is one line of a request.
type FileNeeds struct {
	TOI      uint64 // in the session
	Version  string // as [Version] gives it
	Location string // Content-Location
	Terms    []Term // the symbols
}

// NewFileNeeds words a receiver's needs as query terms.
func NewFileNeeds(f flute.File, needs []flute.Need) FileNeeds {
	line := FileNeeds{TOI: f.TOI, Version: Version(f), Location: f.Location}
	blocks := f.OTI.Partition()
	for _, n := range needs {
		t := Term{Blocks: Range{First: n.SBN, Last: n.SBN}}
		last := len(line.Terms) - 1
		switch k := blocks.K(n.SBN); {
		case len(n.ESIs) > 0 && len(n.ESIs) < k:
			t.ESIs = Ranges(n.ESIs)
		case n.Count > 0 && n.Count < k:
			t.From, t.Count = k, n.Count
		case last >= 0 && line.Terms[last].Count == 0 && line.Terms[last].ESIs == nil && line.Terms[last].Blocks.Last == n.SBN-1:
			line.Terms[last].Blocks.Last++
			continue
		}
		line.Terms = append(line.Terms, t)
	}
	return line
}

// AppendHead appends the first line of a request.
func (n Needs) AppendHead(b []byte) []byte {
	loss := n.Loss
	if math.IsNaN(loss) {
		loss = 0
	}
	return fmt.Appendf(b, "%s %s %d %.4f\n", needsMagic, n.Asker, n.Round, min(max(loss, 0), 1))
}

// Append appends the line.
func (f FileNeeds) Append(b []byte) []byte {
	return fmt.Appendf(b, "%d %s %s\n", f.TOI, f.Version, Query{FileURI: f.Location, Terms: f.Terms})
}

// ParseNeeds reads a request.
func ParseNeeds(body []byte) (Needs, error) {
	head, rest, _ := strings.Cut(string(body), "\n")
	var n Needs
	fields := strings.Fields(head)
	if len(fields) != 4 || fields[0] != needsMagic || len(fields[1]) > 64 {
		return Needs{}, fmt.Errorf("line 1 must be %q", needsMagic+" ASKER ROUND LOSS")
	}
	n.Asker = strings.Clone(fields[1]) // it outlives the body
	var roundErr, lossErr error
	n.Round, roundErr = strconv.ParseUint(fields[2], 10, 64)
	n.Loss, lossErr = strconv.ParseFloat(fields[3], 64)
	if roundErr != nil || lossErr != nil || math.IsNaN(n.Loss) || n.Loss < 0 || n.Loss > 1 {
		return Needs{}, errors.New("line 1: ROUND must be a whole number, and LOSS from 0 to 1")
	}
	number := 1
	for line := range strings.Lines(rest) {
		if number++; strings.TrimSpace(line) == "" {
			continue
		}
		f, err := parseFileNeeds(line)
		if err != nil {
			return Needs{}, fmt.Errorf("line %d: %w", number, err)
		}
		n.Files = append(n.Files, f)
	}
	return n, nil
}

func parseFileNeeds(line string) (FileNeeds, error) {
	fields := strings.Fields(line)
	if len(fields) != 3 {
		return FileNeeds{}, errors.New(`it must be "TOI VERSION QUERY"`)
	}
	toi, err := strconv.ParseUint(fields[0], 10, 64)
	if err != nil {
		return FileNeeds{}, fmt.Errorf("the TOI %.30q is not a number", fields[0])
	}
	q, err := ParseQuery(fields[2])
	return FileNeeds{TOI: toi, Version: fields[1], Location: q.FileURI, Terms: q.Terms}, err
}
