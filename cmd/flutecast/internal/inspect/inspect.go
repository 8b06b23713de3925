// Package inspect tells what FLUTE sessions and files a capture holds, and why a
// file cannot be rebuilt from it.
package inspect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/feedback"
	"example.com/flutecast/internal/capture"
)

// Stray datagrams can pass for ALC, each as a session of its own.
const maxSessions = 4096

// The statuses of a File that come from counting. Verify sets those of the receiver.
const (
	Complete   = "complete" // enough symbols are there
	Incomplete = "incomplete"
	Refused    = "refused"
)

// Report is all that a capture holds.
type Report struct {
	Capture  capture.Stats `json:"capture"`
	Stray    uint64        `json:"stray"` // UDP datagrams that belong to no session, or not to their file
	Sessions []*Session    `json:"sessions"`
	Warnings []string      `json:"warnings,omitempty"`
}

// Session is the packets of one source, destination and TSI.
type Session struct {
	Source    netip.AddrPort `json:"source"`
	Group     netip.AddrPort `json:"group"`
	TSI       uint64         `json:"tsi"`
	Version   int            `json:"flute_version"`   // 0 if no FDT was read
	ROUTE     bool           `json:"route,omitempty"` // it is that protocol, and not FLUTE
	Packets   uint64         `json:"packets"`
	Bytes     int64          `json:"bytes"` // of UDP payload
	First     time.Time      `json:"first"`
	Last      time.Time      `json:"last"`
	Closed    bool           `json:"closed"`
	RepairURL string         `json:"repair_url,omitempty"`
	FDTError  string         `json:"fdt_error,omitempty"`
	Files     []*File        `json:"files"`
}

// File is one transport object.
type File struct {
	TOI             uint64 `json:"toi"`
	Location        string `json:"location"` // empty if no FDT names it
	Size            int64  `json:"size"`     // -1 if not known
	ContentType     string `json:"content_type,omitempty"`
	ContentEncoding string `json:"content_encoding,omitempty"`
	Encryption      string `json:"encryption,omitempty"`
	Signed          bool   `json:"signed"`

	Code         string `json:"code,omitempty"`
	SymbolLength int    `json:"symbol_length"`
	Blocks       int    `json:"blocks"`
	Symbols      int64  `json:"symbols"` // source symbols that the file has

	SourceSeen  int64   `json:"source_seen"`
	RepairSeen  int64   `json:"repair_seen"`
	Repeats     int64   `json:"repeats"`
	Loss        float64 `json:"loss"` // share of the source symbols that never appear
	ShortBlocks int     `json:"short_blocks"`

	Status string `json:"status"`
	Reason string `json:"reason,omitempty"`

	tally *tally
}

// Rebuilds reports whether the capture holds the whole file.
func (f *File) Rebuilds() bool { return f.Reason == "" }

type scanner struct {
	report   Report
	machine  *flute.Receiver
	sessions map[flute.Channel]*Session
	now      time.Time
}

// Scan counts each file's symbols. It decodes nothing.
func Scan(ctx context.Context, r io.Reader) (*Report, error) {
	packets, err := capture.NewReader(r)
	if err != nil {
		return nil, err
	}
	s := &scanner{sessions: map[flute.Channel]*Session{}}
	s.machine = flute.NewReceiver(flute.ReceiverConfig{Open: s.open})
	for err == nil && ctx.Err() == nil {
		var d capture.Datagram
		if d, err = packets.Next(); err == nil {
			s.push(d)
		}
	}
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	s.report.Capture = packets.Stats()
	if s.report.Warnings = packets.Warnings(); !errors.Is(err, io.EOF) {
		s.report.Warnings = append(s.report.Warnings, err.Error())
	}
	s.finish()
	return &s.report, nil
}

func (s *scanner) session(ch flute.Channel) *Session {
	session := s.sessions[ch]
	if session == nil {
		session = &Session{Source: ch.Source, Group: ch.Dest, TSI: ch.TSI, First: s.now, Last: s.now, Files: []*File{}}
		s.sessions[ch] = session
	}
	return session
}

func (s *scanner) push(d capture.Datagram) {
	if s.now = d.Time; feedback.IsProbe(d.Data) { // a roll call is no session
		return
	}
	state := s.machine.Push(d.Source, d.Dest, d.Data, d.Time)
	if state == nil {
		return
	}
	if s.sessions[state.Channel] == nil && len(s.sessions) >= maxSessions && state.Packets < 3 {
		s.report.Stray++
		return
	}
	session := s.session(state.Channel)
	session.Packets++
	session.Bytes += int64(len(d.Data))
	session.Last, session.Closed, session.Version, session.RepairURL = d.Time, state.Closed, state.Version, state.RepairURL
	session.ROUTE = state.ROUTE()
	if state.FDTErr != nil {
		session.FDTError = state.FDTErr.Error()
	}
}

func (s *scanner) open(state *flute.Session, f flute.File) flute.Object {
	session := s.session(state.Channel)
	file := &File{
		TOI: f.TOI, Location: f.Location, Size: f.ContentLength, ContentType: f.ContentType,
		ContentEncoding: f.ContentEncoding, Encryption: f.Encryption, Signed: len(f.Signature) > 0,
	}
	session.Files = append(session.Files, file)
	if f.Err != nil {
		file.Status, file.Reason = Refused, f.Err.Error()
		return nil
	}
	if file.Size < 0 && f.ContentEncoding == "" {
		file.Size = f.OTI.TransferLength
	}
	file.tally = newTally(file, f.OTI)
	return file.tally
}

func (s *scanner) finish() {
	for _, o := range s.machine.Orphans() {
		session := s.session(o.Channel)
		session.Files = append(session.Files, &File{TOI: o.TOI, Location: o.Location, Size: -1, Status: Incomplete, Reason: o.Err.Error()})
	}
	stats := s.machine.Stats()
	s.report.Stray += stats.Malformed
	s.report.Sessions = []*Session{}
	for _, session := range s.sessions {
		if session.Version == 0 && session.FDTError == "" && len(session.Files) == 0 && session.Packets < 3 {
			s.report.Stray += session.Packets
			continue
		}
		session.judgeFiles()
		s.report.Sessions = append(s.report.Sessions, session)
	}
	slices.SortFunc(s.report.Sessions, func(a, b *Session) int {
		return cmp.Or(a.First.Compare(b.First), a.Group.Compare(b.Group), a.Source.Compare(b.Source), cmp.Compare(a.TSI, b.TSI))
	})
	if stats.ExpiredFDTs > 0 {
		s.report.Warnings = append(s.report.Warnings, fmt.Sprintf("%d FDT instances had expired by the capture's clock", stats.ExpiredFDTs))
	}
}

// judgeFiles also drops the descriptions that a fuller one replaced before any symbol came.
func (s *Session) judgeFiles() {
	slices.SortStableFunc(s.Files, func(a, b *File) int { return cmp.Compare(a.TOI, b.TOI) })
	kept := s.Files[:0]
	for i, f := range s.Files {
		if i+1 < len(s.Files) && s.Files[i+1].TOI == f.TOI && s.Files[i+1].Location == f.Location && f.SourceSeen+f.RepairSeen == 0 {
			continue
		}
		if f.tally != nil {
			f.tally.judge()
		}
		kept = append(kept, f)
	}
	s.Files = kept
}
