package main

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/internal/lan"
	"example.com/flutecast/internal/units"
)

// rowSets are the lists of rows that have a name.
var rowSets = map[string]string{
	"shaped":   "1G+1G,1G+1G+200M,400M+400M+400M:2%,20M+20M+20M",
	"unshaped": "1:0%,4:0%,1:5%,4:5%",
	"tree":     "tree/1G+1G",
	"tight":    "tight/1",
}

// senderLink is the least that the sender's own link carries in a shaped row.
const senderLink = 1_000_000_000

// A tight row has no limit on its links, and gives receivers the socket buffer of an
// unprivileged user. Its file keeps the fastest tool busy for seconds.
const tightBuffer, tightSize = 208 << 10, 2_000_000_000

// A row is one condition, and what each tool did under it.
type row struct {
	Receivers int     `json:"receivers"`
	Loss      float64 `json:"loss"`
	// A shaped row has a link for each receiver, and a file of its own size.
	Links    []int64 `json:"links_bits_per_second,omitempty"`
	FileSize int64   `json:"size,omitempty"`
	// A tree row sends a folder of so many files, and FileSize is their sum.
	Files int `json:"files,omitempty"`
	// A tight row has this socket buffer.
	ReadBuffer int      `json:"read_buffer,omitempty"`
	Tools      []series `json:"tools"`

	tree bool
}

func (r row) shaped() bool { return len(r.Links) > 0 }

func (r row) tight() bool { return r.ReadBuffer > 0 }

// hostLinks returns the rate of each host's link, the sender's first.
func (r row) hostLinks() []int64 {
	if !r.shaped() {
		return nil
	}
	return append([]int64{max(senderLink, slices.Max(r.Links))}, r.Links...)
}

func (r row) String() string {
	who := fmt.Sprintf("%d receivers", r.Receivers)
	if r.Receivers == 1 {
		who = "1 receiver"
	}
	text := fmt.Sprintf("%s, %s loss", who, units.FormatShare(r.Loss))
	if r.tight() {
		return fmt.Sprintf("%s, a socket buffer of %s, untuned, %s", text, units.FormatSize(int64(r.ReadBuffer)), units.FormatSize(r.FileSize))
	}
	if !r.shaped() {
		return text
	}
	var links []string
	for _, rate := range r.Links {
		links = append(links, units.FormatRate(rate))
	}
	if slices.Min(r.Links) == slices.Max(r.Links) {
		links = links[:1]
	}
	if text += fmt.Sprintf(", at %s, untuned, %s", strings.Join(links, " + "), units.FormatSize(r.FileSize)); r.Files > 0 {
		text += fmt.Sprintf(" in %d files", r.Files)
	}
	return text
}

// parseRows gives each shaped row a file that keeps its slowest link busy for least.
func parseRows(list string, least time.Duration) (rows []row, err error) {
	for _, item := range splitList(list) {
		if set, ok := rowSets[item]; ok {
			item = set
		}
		for _, text := range splitList(item) {
			r, ok := parseRow(text)
			if !ok {
				return nil, fmt.Errorf("row %q is not shaped, unshaped, tree, tight, or like 4:5%%, 1G+200M:2%%, tree/1G+1G or tight/2, "+
					"with under %d receivers, links of 1M to 100G and at most 50%% loss", text, lan.MaxHosts)
			}
			if r.shaped() {
				r.FileSize = max(1, int64(float64(slices.Min(r.Links))/8*least.Seconds()))
			}
			rows = append(rows, r)
		}
	}
	return rows, nil
}

func parseRow(text string) (r row, ok bool) {
	text, r.tree = strings.CutPrefix(text, "tree/")
	if rest, tight := strings.CutPrefix(text, "tight/"); tight {
		text, r.ReadBuffer, r.FileSize = rest, tightBuffer, tightSize
	}
	who, loss, lossy := strings.Cut(text, ":")
	var err error
	if lossy {
		if r.Loss, err = units.ParseShare(loss); err != nil {
			return r, false
		}
	}
	if r.Receivers, err = strconv.Atoi(who); err != nil {
		for link := range strings.SplitSeq(who, "+") {
			rate, err := units.ParseRate(link)
			if err != nil || rate < 1e6 || rate > 100e9 {
				return r, false
			}
			r.Links = append(r.Links, rate)
		}
		r.Receivers = len(r.Links)
	}
	return r, r.Receivers >= 1 && r.Receivers < lan.MaxHosts && r.Loss <= 0.5 && (r.shaped() || !r.tree) && (!r.shaped() || !r.tight())
}
