package main

import (
	"cmp"
	"fmt"

	"example.com/flutecast/cmd/flutecast/internal/progress"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/sender"
)

// mostTroubles is how many are shown of one receiver. JSON has all.
const mostTroubles = 5

type sendPrinter struct {
	*printer
	told map[string]int // troubles, by receiver
}

func (p *sendPrinter) trouble(t sender.Trouble) {
	if p.told[t.ID]++; p.json == nil && t.Location != "" && p.told[t.ID] > mostTroubles {
		return
	}
	text := t.String()
	if p.watched {
		text = who(t.Name, t.ID, t.Address) + ": " + when(t.Location != "", progress.FileName(t.Location)+": ") + t.Reason
	}
	p.failure(struct {
		Type     string `json:"type"`
		ID       string `json:"id"`
		Name     string `json:"name,omitempty"`
		Address  string `json:"address"`
		Location string `json:"location,omitempty"`
		Reason   string `json:"reason"`
	}{"trouble", t.ID, t.Name, t.Address.String(), t.Location, t.Reason}, text)
}

func (p *sendPrinter) file(f sender.Result) {
	line := struct {
		Type     string `json:"type"`
		Location string `json:"location"`
		Path     string `json:"path"`
		Size     int64  `json:"size"`
		Status   string `json:"status"`
		TOI      uint64 `json:"toi,omitempty"`
		FEC      string `json:"fec,omitempty"`
		Skipped  bool   `json:"skipped,omitempty"`
		Error    string `json:"error,omitempty"`
	}{Type: "file", Location: f.Location, Path: f.Path, Status: "failed"}
	if f.Err != nil {
		line.Error = f.Err.Error()
		p.failure(line, fmt.Sprintf("failed  %s: %v", cmp.Or(f.Path, f.Location), f.Err))
		return
	}
	line.Size, line.Status, line.TOI, line.FEC = f.ContentLength, "sent", f.TOI, f.OTI.ID.String()
	name := cmp.Or(when(p.watched, progress.FileName(f.Location)), f.Location)
	if line.Skipped = f.Skipped; f.Skipped {
		p.result(line, fmt.Sprintf("skipped  %s  %s, which no receiver wants", name, units.FormatSize(line.Size)))
		return
	}
	p.result(line, fmt.Sprintf("sent  %s  %s%s", name, units.FormatSize(line.Size), when(!p.watched, ", "+line.FEC)))
}

func (p *sendPrinter) receiver(r sender.Receiver) {
	p.result(struct {
		Type          string   `json:"type"`
		ID            string   `json:"id"`
		Name          string   `json:"name,omitempty"`
		Address       string   `json:"address"`
		Files         int      `json:"files"`
		Complete      bool     `json:"complete"`
		Missing       []string `json:"missing,omitempty"`
		RepairedBytes int64    `json:"repaired_bytes"`
		Failed        int      `json:"failed,omitempty"`
		Reason        string   `json:"reason,omitempty"`
		Loss          float64  `json:"loss,omitempty"`
	}{"receiver", r.ID, r.Name, r.Address.String(), r.Files, r.Files == r.Of, r.Missing, r.RepairedBytes, r.Failed, r.Reason, r.Loss}, r.String())
}

func (p *sendPrinter) summary(s sender.Summary, succeeded bool) {
	if p.watched && p.json == nil {
		for _, line := range account(s, succeeded) {
			p.result(nil, line)
		}
		return
	}
	for _, r := range s.Receivers {
		p.receiver(r)
	}
	text := fmt.Sprintf("%d sent, %s", s.Sent, units.FormatSize(s.Bytes))
	if s.Skipped > 0 { // Sent and Bytes include these
		text = fmt.Sprintf("%d sent, %d skipped that no receiver lacked,", s.Sent-s.Skipped, s.Skipped)
	}
	text += fmt.Sprintf(" in %.2f s; %s multicast in %d packets", s.Elapsed.Seconds(), units.FormatSize(s.WireBytes), s.Packets)
	if s.UnicastBytes > 0 {
		text += ", " + units.FormatSize(s.UnicastBytes) + " unicast"
	}
	p.result(struct {
		Type         string  `json:"type"`
		Sent         int     `json:"sent"`
		Skipped      int     `json:"skipped,omitempty"`
		Failed       int     `json:"failed"`
		Bytes        int64   `json:"bytes"`
		Packets      int64   `json:"packets"`
		WireBytes    int64   `json:"wire_bytes"`
		UnicastBytes int64   `json:"unicast_bytes"`
		Seconds      float64 `json:"seconds"`
	}{"summary", s.Sent, s.Skipped, s.Failed, s.Bytes, s.Packets, s.WireBytes, s.UnicastBytes, s.Elapsed.Seconds()}, text)
}
