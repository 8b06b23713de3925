package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"example.com/flutecast/internal/textenc"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

// mcdataPrinter writes results for people, or as JSON lines.
type mcdataPrinter struct {
	w    io.Writer
	json bool
}

func (f *mcdataFlags) printer(cmd *cobra.Command) mcdataPrinter {
	return mcdataPrinter{cmd.OutOrStdout(), f.json}
}

// line prints value, or else the words that are not empty, made harmless.
func (p mcdataPrinter) line(value any, words ...string) {
	if p.json {
		_ = json.NewEncoder(p.w).Encode(value)
		return
	}
	fmt.Fprintln(p.w, textenc.Printable(phrase(words...)))
}

func phrase(words ...string) string {
	return strings.Join(slices.DeleteFunc(words, func(w string) bool { return w == "" }), " ")
}

// when returns text if the condition holds.
func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func (p mcdataPrinter) receipt(r wire.Receipt) {
	to := fmt.Sprintf("%d recipient%s", r.Recipients, when(r.Recipients != 1, "s"))
	p.line(r, "sent", r.TransactionID, "to", cmp.Or(r.Resolved, to), "via", string(r.Via), when(r.Reason != "", "("+r.Reason+")"))
}

// reports prints a line for each recipient: outcome, path and time.
func (p mcdataPrinter) reports(t wire.Transaction) {
	table := tabwriter.NewWriter(p.w, 0, 0, 2, ' ', 0)
	for _, r := range t.Reports {
		elapsed := r.Time.Sub(t.Request.Time).Round(time.Millisecond)
		if p.json {
			p.line(struct {
				wire.Report
				Seconds float64 `json:"seconds"`
			}{r, elapsed.Seconds()})
			continue
		}
		settled := r.Status.Settles(wire.WantDelivered)
		note := phrase(cmp.Or(when(settled, elapsed.String()), "-"), r.Reason, when(!settled && !r.Connected, "not connected here"), when(r.Stalled, "not downloading"))
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n",
			textenc.Printable(r.User), textenc.Printable(string(r.Status)), textenc.Printable(cmp.Or(string(r.Via), "-")), textenc.Printable(note))
	}
	_ = table.Flush()
}

// origin names a request's sender and group, and its urgency.
func origin(r wire.Request) string {
	return phrase("from", r.From, when(r.FromAlias != "", "("+r.FromAlias+")"), when(r.Group != "", "in "+r.Group),
		when(r.Emergency, "EMERGENCY"), when(r.Alert, "ALERT"), when(r.ImminentPeril, "IMMINENT PERIL"),
		when(r.GroupEmergency, "GROUP IN EMERGENCY"), when(r.GroupImminentPeril, "GROUP IN IMMINENT PERIL"))
}

// position returns the sender's location as LAT,LON, or "".
func position(r wire.Request) string {
	if r.Location == nil {
		return ""
	}
	return fmt.Sprintf("%g,%g", r.Location.Latitude, r.Location.Longitude)
}

// heading is origin with the location and the start of the metadata container.
func heading(r wire.Request) string {
	return phrase(origin(r), when(r.Location != nil, "at "+position(r)), when(len(r.Metadata) > 0, fmt.Sprintf("metadata %.200q", r.Metadata)))
}

// offered says what a file request or an invitation is about.
func offered(r wire.Request) string {
	if r.Content == nil {
		return phrase("session", heading(r))
	}
	return phrase(r.Content.Name, units.FormatSize(r.Content.Size), heading(r), when(r.Mandatory, "mandatory"))
}

func (p mcdataPrinter) offer(r wire.Request) {
	status, content := wire.Pending, cmp.Or(r.Content, &wire.Content{})
	if r.Accepted {
		status = wire.Accepted
	}
	words := []string{"offer", r.TransactionID, offered(r), when(r.Accepted, "(accepted)")}
	r.Content, r.MBMS, r.SDP = nil, nil, "" // the last two hold secrets
	p.line(struct {
		wire.Request
		Status wire.Status `json:"status"`
		Name   string      `json:"name,omitempty"`
		Size   int64       `json:"size"`
	}{r, status, content.Name, content.Size}, words...)
}

func (p mcdataPrinter) file(f mcdata.ReceivedFile) {
	r := f.Request
	content := cmp.Or(r.Content, &wire.Content{})
	r.Via, r.Content, r.MBMS, r.SDP = f.Via, nil, nil, "" // the last two hold secrets
	value := struct {
		wire.Request
		Status  wire.Status `json:"status"`
		Path    string      `json:"path,omitempty"`
		Name    string      `json:"name"`
		Size    int64       `json:"size"`
		SHA256  string      `json:"sha256"`
		Seconds float64     `json:"seconds"`
		Error   string      `json:"error,omitempty"`
	}{r, wire.Completed, f.Path, content.Name, content.Size, content.SHA256, f.Elapsed.Seconds(), ""}
	if f.Err != nil {
		value.Status, value.Error = wire.Failed, f.Err.Error()
		p.line(value, "failed", content.Name, origin(r)+":", value.Error)
		return
	}
	p.line(value, "file", f.Path, units.FormatSize(content.Size), "via", string(f.Via), heading(r))
}

func (p mcdataPrinter) message(r wire.Request) {
	r.SDP = ""
	p.line(struct {
		wire.Request
		Text string `json:"text"`
	}{r, string(r.Payload)}, "message", heading(r)+":", strings.TrimRight(string(r.Payload), "\r\n"))
}

func (p mcdataPrinter) profile(u wire.Profile) {
	if p.line(u, "user", u.ID, when(u.Emergency, "EMERGENCY")); p.json {
		return
	}
	for _, g := range u.Groups {
		p.line(nil, "group", g.ID, when(!g.Affiliated, "not"), "affiliated", when(g.Emergency, "EMERGENCY"), when(g.ImminentPeril, "IMMINENT PERIL"))
	}
	for _, a := range u.Aliases {
		p.line(nil, "alias", a.ID, when(!a.Active, "not"), "active")
	}
}

func (p mcdataPrinter) transaction(t wire.Transaction) {
	r, done := t.Request, 0
	for _, report := range t.Reports {
		if report.Status.Succeeded() {
			done++
		}
	}
	p.line(t, r.Time.Local().Format(time.DateTime), r.TransactionID, cmp.Or(cmp.Or(r.Content, &wire.Content{}).Name, when(r.Kind == wire.SDSSession, "session"), "message"),
		origin(r), when(r.To != "", "to "+r.To), "via", string(r.Via)+":", fmt.Sprintf("%d of %d have it", done, len(t.Reports)))
}
