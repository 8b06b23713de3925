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
func account(s sender.Summary, succeeded bool) []string {
	all := cmp.Or(when(succeeded, "everything"), "all that was sent")
	var complete, lacks []string
	lacking := map[string][]string{} // who, by what they lack
	for _, r := range s.Receivers {
		name := who(r.Name, r.ID, r.Address)
		if r.Files == r.Of {
			complete = append(complete, name+" has "+all+effort(r)+".")
			continue
		}
		what := lack(r)
		if lacking[what] = append(lacking[what], name); len(lacking[what]) == 1 {
			lacks = append(lacks, what)
		}
	}
	if len(complete) > mostComplete {
		complete = []string{fmt.Sprintf("%d receivers have %s.", len(complete), all)}
	}
	total := fmt.Sprintf("Sent %s, %s, in %.1f s", progress.Count(s.Sent-s.Skipped, "file"), units.FormatSize(s.Bytes), s.Elapsed.Seconds())
	switch {
	case s.Sent == 0:
		total = fmt.Sprintf("No file was sent in full, in %.1f s", s.Elapsed.Seconds())
	case s.Skipped > 0:
		total = fmt.Sprintf("Sent %s and skipped %d that no receiver asked for, in %.1f s", progress.Count(s.Sent-s.Skipped, "file"), s.Skipped, s.Elapsed.Seconds())
	}
	total += fmt.Sprintf("; the network carried %s.", units.FormatSize(s.WireBytes+s.UnicastBytes))
	lines := append([]string{total}, complete...)
	for _, what := range lacks {
		if names := lacking[what]; len(names) == 1 {
			lines = append(lines, names[0]+" has "+what+".")
		} else {
			lines = append(lines, fmt.Sprintf("%d receivers have %s. They are %s.", len(names), what, strings.Join(names, ", ")))
		}
	}
	return lines
}

func effort(r sender.Receiver) string {
	if r.Loss < 0.0005 {
		return ""
	}
	return fmt.Sprintf(", after %.1f%% loss", 100*r.Loss)
}

// lack goes on from "has" or "have".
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
		return "not got " + what + ": " + r.Reason
	}
	return "not confirmed " + what
}
