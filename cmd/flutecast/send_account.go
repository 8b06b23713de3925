package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"strings"

	"example.com/flutecast/cmd/flutecast/internal/progress"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/sender"
)

const (
	// mostComplete is how many receivers that have everything are named on a terminal. More are only counted.
	mostComplete = 12
	mostMissing  = 3
)

func who(name, id string, address netip.Addr) string {
	return fmt.Sprintf("%s (%s)", cmp.Or(name, id), address)
}

// account tells a person how a transfer ended. Receivers that lack something come last, where they stay in sight.
func account(s sender.Summary) []string {
	var complete, lacking []string
	for _, r := range s.Receivers {
		if name := who(r.Name, r.ID, r.Address); r.Files == r.Of {
			complete = append(complete, name+" has everything"+effort(r)+".")
		} else {
			lacking = append(lacking, name+" "+lack(r)+".")
		}
	}
	if len(complete) > mostComplete {
		complete = []string{fmt.Sprintf("%d receivers have everything.", len(complete))}
	}
	total := fmt.Sprintf("Sent %s, %s, in %.1f s", progress.Count(s.Sent-s.Skipped, "file"), units.FormatSize(s.Bytes), s.Elapsed.Seconds())
	switch {
	case s.Sent == 0:
		total = fmt.Sprintf("No file was sent in full, in %.1f s", s.Elapsed.Seconds())
	case s.Skipped > 0:
		total = fmt.Sprintf("Sent %s and skipped %d that no receiver lacked, in %.1f s", progress.Count(s.Sent-s.Skipped, "file"), s.Skipped, s.Elapsed.Seconds())
	}
	total += fmt.Sprintf("; the network carried %s.", units.FormatSize(s.WireBytes+s.UnicastBytes))
	return append(append([]string{total}, complete...), lacking...)
}

func effort(r sender.Receiver) string {
	if r.Loss < 0.0005 {
		return ""
	}
	return fmt.Sprintf(", after %.1f%% loss", 100*r.Loss)
}

func lack(r sender.Receiver) string {
	var names []string
	for _, location := range r.Missing[:min(len(r.Missing), mostMissing)] {
		names = append(names, progress.FileName(location))
	}
	what := strings.Join(names, ", ")
	if more := r.Of - r.Files - len(names); len(names) == 0 {
		what = progress.Count(more, "file")
	} else if more > 0 {
		what += fmt.Sprintf(" and %d more", more)
	}
	if r.Failed > 0 {
		return "lacks " + what + ": " + r.Reason
	}
	return "has not confirmed " + what
}
