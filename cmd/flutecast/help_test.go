package main

import (
	"flag"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/diff"
	"github.com/spf13/cobra"

	"example.com/flutecast/cmd/flutecast/internal/slip"
)

var update = flag.Bool("update", false, "rewrite the transcripts in testdata")

func expectTranscript(t *testing.T, path, got string) {
	t.Helper()
	if *update {
		if err := os.WriteFile(path, []byte(got), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	want, err := os.ReadFile(path)
	if changes := diff.Diff(path, want, "now", []byte(got)); err != nil || changes != nil {
		t.Errorf("if this is meant, run the test with -update (%v):\n%s", err, changes)
	}
}

func everyCommand(visit func(*cobra.Command)) {
	var walk func(*cobra.Command)
	walk = func(cmd *cobra.Command) {
		visit(cmd)
		for _, sub := range cmd.Commands() {
			if sub.IsAvailableCommand() {
				walk(sub)
			}
		}
	}
	root := newRootCommand()
	root.InitDefaultCompletionCmd()
	walk(root)
}

func TestHelp(t *testing.T) {
	everyCommand(func(cmd *cobra.Command) {
		name := commandName(cmd)
		page := runLine(t, "", append(strings.Fields(name), "--help")...).expect(t, 0).stdout
		for line := range strings.Lines(page) {
			if len(line) > helpWidth+len("\n") {
				t.Errorf("%s: too wide: %s", name, line)
			}
		}
		for _, table := range append(commandTables(cmd), flagTables(cmd)...) {
			for _, row := range table.rows {
				if table.title == ungrouped {
					t.Errorf("%s: %s is in no group of help_groups.go", name, row[0])
				}
				if strings.Count(row[1], "(default") > 1 {
					t.Errorf("%s: %s has two defaults: %s", name, row[0], row[1])
				}
			}
		}
		if !strings.HasPrefix(name, "completion ") { // that text is cobra's
			expectTranscript(t, filepath.Join("testdata", "help", strings.ReplaceAll(cmd.CommandPath(), " ", "-")+".txt"), page)
		}
	})
}

// shellWords knows as much of quoting as the examples use.
func shellWords(line string) (words []string) {
	for _, word := range regexp.MustCompile(`'[^']*'|"[^"]*"|\S+`).FindAllString(line, -1) {
		words = append(words, strings.Trim(word, `'"`))
	}
	return words
}

func TestHelpExamplesParse(t *testing.T) {
	command := regexp.MustCompile(`(?m)^[^#\n]*?flutecast ([^|>\n]*)`)
	everyCommand(func(cmd *cobra.Command) {
		if cmd.Example == "" && cmd.Name() != "version" && !strings.HasPrefix(commandName(cmd), "completion") {
			t.Errorf("%s shows no usual job", cmd.CommandPath())
		}
		for _, m := range command.FindAllStringSubmatch(cmd.Example, -1) {
			meant, args, err := newRootCommand().Find(shellWords(m[1]))
			if err == nil {
				err = meant.ParseFlags(args)
			}
			if err == nil {
				err = meant.ValidateArgs(meant.Flags().Args())
			}
			if advice := slip.Mend(newRootCommand(), shellWords(m[1]), nil); err != nil || advice.Line != "" {
				t.Errorf("%s: %v %s", m[1], err, advice.Line)
			}
		}
	})
}

// TestUsage runs each "$ flutecast" line of the transcript, on a machine whose one network is lan0.
func TestUsage(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("the transcript has Unix paths")
	}
	path, err := filepath.Abs("testdata/usage.txt")
	if err != nil {
		t.Fatal(err)
	}
	transcript, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	const up = net.FlagUp | net.FlagRunning | net.FlagMulticast
	listInterfaces = func() ([]net.Interface, error) {
		return []net.Interface{{Name: "lo", Flags: up | net.FlagLoopback}, {Name: "lan0", Flags: up}, {Name: "wlan0"}}, nil
	}
	t.Cleanup(func() { listInterfaces = net.Interfaces })
	t.Chdir(t.TempDir())
	putFiles(t, ".", map[string]string{"disk.img": "", "my app/a": "", "a.pcap": ""})
	interfaces := regexp.MustCompile(`(?m)(^  .* MTU \d+.*\n)+`)
	var got strings.Builder
	for line := range strings.Lines(string(transcript)) {
		if typed, ok := strings.CutPrefix(line, "$ flutecast "); ok {
			r := runLine(t, "", shellWords(typed)...).expect(t, exitUsage)
			fmt.Fprintf(&got, "%s%s%s\n", line, r.stdout, interfaces.ReplaceAllString(r.stderr, "  (its interfaces)\n"))
		}
	}
	expectTranscript(t, path, got.String())
}

func FuzzUsageAdvice(f *testing.F) {
	for _, seed := range []string{"recv in -iface", "help help", "send -- -x a:", "mcdata --token x lisen —out=", "--send \x1b[2J", "bench send --once"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		var out strings.Builder
		printUsageError(&out, strings.Split(line, " "), os.ErrInvalid, false)
		if text := out.String(); strings.ContainsAny(text, "\x1b\r") || !strings.HasSuffix(text, "--help'.\n") {
			t.Errorf("%q", text)
		}
	})
}
