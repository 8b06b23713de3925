package repair

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// ErrUnknownArgument marks a query that a server answers with 501.
var ErrUnknownArgument = errors.New("unknown query argument")

// Query is a symbol-based file repair request (clause 9.3.6.1).
type Query struct {
	FileURI string // the Content-Location
	MD5     []byte // names the version; nil asks for the newest
	Terms   []Term // none asks for the whole file

	// These ask for a set of files, in place of FileURI.
	ServiceID, FDTInstanceID, FDTGroupID string
}

// Range is the numbers from First to Last, both included.
type Range struct{ First, Last int }

// Term asks for whole blocks, or for symbols of the one block Blocks.First.
type Term struct {
	Blocks Range
	ESIs   []Range // these symbols,
	From   int     // or Count symbols whose ESIs are From or above
	Count  int
}

// Ranges merges ascending numbers into runs.
func Ranges(ascending []int) []Range {
	var runs []Range
	for _, n := range ascending {
		if last := len(runs) - 1; last >= 0 && n <= runs[last].Last+1 {
			runs[last].Last = max(runs[last].Last, n)
		} else {
			runs = append(runs, Range{n, n})
		}
	}
	return runs
}

// String returns "7" or "7-11".
func (r Range) String() string {
	if r.First == r.Last {
		return strconv.Itoa(r.First)
	}
	return strconv.Itoa(r.First) + "-" + strconv.Itoa(r.Last)
}

// String returns the term as it stands in a query, such as "SBN=4;ESI=2,7-11".
func (t Term) String() string {
	var b strings.Builder
	b.WriteString("SBN=" + t.Blocks.String())
	if t.Count > 0 {
		fmt.Fprintf(&b, ";ESI=%d+%d", t.From, t.Count)
		return b.String()
	}
	separator := ";ESI="
	for _, r := range t.ESIs {
		b.WriteString(separator + r.String())
		separator = ","
	}
	return b.String()
}

// String returns the raw query, without the question mark.
func (q Query) String() string {
	var args []string
	for _, arg := range [][2]string{
		{"fileURI", q.FileURI}, {"serviceId", q.ServiceID}, {"fdtInstanceId", q.FDTInstanceID}, {"fdtGroupId", q.FDTGroupID},
	} {
		if arg[1] != "" {
			args = append(args, arg[0]+"="+keepReadable.Replace(url.QueryEscape(arg[1])))
		}
	}
	if len(q.MD5) > 0 {
		args = append(args, "Content-MD5="+base64.StdEncoding.EncodeToString(q.MD5))
	}
	for _, t := range q.Terms {
		args = append(args, t.String())
	}
	return strings.Join(args, "&")
}

// The standard's examples leave ':' and '/' alone, and '+' is never a space.
var keepReadable = strings.NewReplacer("%3A", ":", "%2F", "/", "+", "%20")

// ParseQuery reads a raw query. url.ParseQuery cannot: it drops the arguments
// that hold ';' and turns '+' into a space.
func ParseQuery(raw string) (Query, error) {
	var q Query
	for arg := range strings.SplitSeq(raw, "&") {
		name, value, _ := strings.Cut(arg, "=")
		if unescaped, err := url.PathUnescape(value); err == nil {
			value = unescaped
		}
		var err error
		switch strings.ToLower(strings.TrimSpace(name)) {
		case "":
		case "fileuri":
			q.FileURI = value
		case "content-md5":
			q.MD5, err = decodeBase64(value)
		case "sbn", "sourcesbn":
			var t Term
			t, err = parseTerm(value)
			q.Terms = append(q.Terms, t)
		case "serviceid":
			q.ServiceID = value
		case "fdtinstanceid":
			q.FDTInstanceID = value
		case "fdtgroupid":
			q.FDTGroupID = value
		default:
			return Query{}, fmt.Errorf("%w %.40q", ErrUnknownArgument, name)
		}
		if err != nil {
			return Query{}, fmt.Errorf("%.80q: %w", arg, err)
		}
	}
	if q.FileURI == "" && q.ServiceID == "" {
		return Query{}, errors.New("the query has neither fileURI nor serviceId")
	}
	return q, nil
}

// decodeBase64 accepts any padding: the standard's own example has too much.
func decodeBase64(s string) ([]byte, error) {
	b, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.TrimSpace(s), "="))
	if err != nil || len(b) == 0 {
		return nil, err
	}
	return b, nil
}

func parseTerm(value string) (t Term, err error) {
	blocks, symbols, hasSymbols := strings.Cut(value, ";")
	if t.Blocks, err = parseRange(blocks); err != nil || !hasSymbols {
		return t, err
	}
	name, list, _ := strings.Cut(symbols, "=")
	if !strings.EqualFold(strings.TrimSpace(name), "ESI") {
		return t, errors.New("only ESI may follow ';'")
	}
	if t.Blocks.First != t.Blocks.Last {
		return t, errors.New("a range of blocks takes no ESI")
	}
	if from, count, ok := strings.Cut(list, "+"); ok {
		if t.From, err = parseNumber(from); err != nil {
			return t, err
		}
		if t.Count, err = parseNumber(count); err == nil && t.Count == 0 {
			err = errors.New("the number of symbols is 0")
		}
		return t, err
	}
	for item := range strings.SplitSeq(list, ",") {
		r, err := parseRange(item)
		if err != nil {
			return t, err
		}
		t.ESIs = append(t.ESIs, r)
	}
	return t, nil
}

func parseRange(s string) (r Range, err error) {
	first, last, isRange := strings.Cut(s, "-")
	if r.First, err = parseNumber(first); err != nil || !isRange {
		return Range{r.First, r.First}, err
	}
	if r.Last, err = parseNumber(last); err == nil && r.Last < r.First {
		err = fmt.Errorf("the range %v runs backwards", r)
	}
	return r, err
}

// parseNumber stops at 30 bits, so that the sum of two fits any int.
func parseNumber(s string) (int, error) {
	n, err := strconv.ParseUint(strings.TrimSpace(s), 10, 30)
	if err != nil {
		return 0, fmt.Errorf("%.20q is not a number below 2^30", s)
	}
	return int(n), nil
}
