package main

import (
	"cmp"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"example.com/flutecast/cmd/flutecast/internal/terminal"
)

const (
	helpWidth = 100
	// narrowHelp is the width under which a flag's text goes below it, and not beside it.
	narrowHelp = 70
	mostTerm   = 28 // columns for a flag or a command, beside its text
)

// A helpPage is the help of one command, wrapped to a width.
type helpPage struct {
	strings.Builder
	width int
	style terminal.Style
}

// printHelp says what a command does, then shows its usual jobs, and only then its flags.
func printHelp(cmd *cobra.Command, _ []string) {
	p := &helpPage{width: helpWidth}
	if screen := terminal.Open(cmd.OutOrStdout()); screen != nil {
		width, _ := screen.Size()
		p.width, p.style = min(max(width-1, 30), helpWidth), screen.Style
	}
	p.prose(cmp.Or(cmd.Long, cmd.Short+"."))
	p.heading("Usage")
	if cmd.Runnable() && (!cmd.HasAvailableSubCommands() || cmd.HasAvailableLocalFlags() && !cmd.HasAvailablePersistentFlags()) {
		p.wrap("  ", "      ", cmd.UseLine())
	}
	if cmd.HasAvailableSubCommands() {
		p.wrap("  ", "      ", cmd.CommandPath()+" COMMAND [flags]")
	}
	p.examples(cmd.Example)
	p.tables(commandTables(cmd))
	p.tables(flagTables(cmd))
	if cmd.HasAvailableSubCommands() {
		p.WriteString("\n")
		p.wrap("", "", fmt.Sprintf("Run '%s COMMAND --help' to see how a command is used.", cmd.CommandPath()))
	}
	_, _ = io.WriteString(cmd.OutOrStdout(), p.String()) // cobra takes no error from help
}

func (p *helpPage) heading(title string) {
	p.WriteString("\n" + p.style.Paint(terminal.Strong, title+":") + "\n")
}

// wrap writes text with first before its first line, and indent before the others.
func (p *helpPage) wrap(first, indent, text string) {
	p.WriteString(strings.Join(terminal.Wrap(first, indent, unbroken.FindAllString(text, -1), p.width), "\n") + "\n")
}

// unbroken matches a word, or a default together with the start of its value.
var unbroken = regexp.MustCompile(`(\(default )?\S+`)

// prose fills paragraphs, and keeps as they are those that are indented.
func (p *helpPage) prose(text string) {
	for i, paragraph := range strings.Split(strings.TrimSpace(text), "\n\n") {
		if i > 0 {
			p.WriteString("\n")
		}
		if strings.TrimLeft(paragraph, " \t") != paragraph {
			p.WriteString(strings.ReplaceAll(paragraph, "\t", "  ") + "\n")
		} else {
			p.wrap("", "", paragraph)
		}
	}
}

// examples takes commands, each under a "# comment". A long one is broken so that a shell still takes it.
func (p *helpPage) examples(text string) {
	if text == "" {
		return
	}
	p.heading("Usual jobs")
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimSpace(line)
		comment, ok := strings.CutPrefix(line, "# ")
		if !ok {
			words := strings.Split(strings.ReplaceAll(line, " --", "\n--"), "\n")
			p.WriteString(strings.Join(terminal.Wrap("  ", "      ", words, p.width-len(` \`)), " \\\n") + "\n")
			continue
		}
		if i > 0 {
			p.WriteString("\n")
		}
		for _, part := range terminal.Wrap("  # ", "  # ", strings.Fields(comment), p.width) {
			p.WriteString(p.style.Paint(terminal.Faint, part) + "\n")
		}
	}
}

// A helpTable is terms, with what each means, under a title.
type helpTable struct {
	title string
	rows  [][2]string
}

func (p *helpPage) tables(all []helpTable) {
	column := 0
	for _, t := range all {
		for _, row := range t.rows {
			if len(row[0]) <= mostTerm {
				column = max(column, len(row[0])+4)
			}
		}
	}
	if p.width-column < narrowHelp-mostTerm {
		column = 6
	}
	indent := strings.Repeat(" ", column)
	for _, t := range all {
		p.heading(t.title)
		for _, row := range t.rows {
			term := terminal.Pad("  "+row[0]+"  ", column)
			if len(term) > column {
				p.WriteString("  " + row[0] + "\n")
				term = indent
			}
			p.wrap(term, indent, row[1])
		}
	}
}

// ungrouped is the title of what no group lists. A test keeps it from being needed.
const ungrouped = "Others"

// arrange puts named rows into the groups that list them, in the groups' order.
func arrange(groups []helpGroup, rows map[string][2]string) (tables []helpTable) {
	var rest []string
	for name := range rows {
		rest = append(rest, name)
	}
	slices.Sort(rest)
	for _, g := range append(slices.Clone(groups), helpGroup{ungrouped, strings.Join(rest, " ")}) {
		t := helpTable{title: g.title}
		for name := range strings.FieldsSeq(g.names) {
			if row, ok := rows[name]; ok {
				t.rows = append(t.rows, row)
				delete(rows, name)
			}
		}
		if len(t.rows) > 0 {
			tables = append(tables, t)
		}
	}
	return tables
}

// commandName is a command's path without the program's name, such as "mcdata send".
func commandName(cmd *cobra.Command) string {
	return strings.TrimSpace(strings.TrimPrefix(cmd.CommandPath(), cmd.Root().Name()))
}

func commandTables(cmd *cobra.Command) []helpTable {
	rows := map[string][2]string{}
	for _, sub := range cmd.Commands() {
		if sub.IsAvailableCommand() {
			rows[sub.Name()] = [2]string{sub.Name(), sub.Short}
		}
	}
	return arrange(commandGroups[commandName(cmd)], rows)
}

// flagsOf returns a command's own flags and those that it inherits.
func flagsOf(cmd *cobra.Command) *pflag.FlagSet {
	cmd.InitDefaultHelpFlag() // which also merges the two
	cmd.InitDefaultVersionFlag()
	return cmd.Flags()
}

func flagTables(cmd *cobra.Command) []helpTable {
	rows := map[string][2]string{}
	flagsOf(cmd).VisitAll(func(f *pflag.Flag) {
		if !f.Hidden {
			rows[f.Name] = describeFlag(f)
		}
	})
	return arrange(append(slices.Clone(flagGroups[commandName(cmd)]), outputFlags), rows)
}

// placeholders stand for the types whose names say little.
var placeholders = map[string]string{"int": "N", "uint": "N", "uint16": "N", "string": "TEXT", "duration": "TIME"}

// unset are the values of flags that do nothing unless they are given.
var unset = []string{"", "0", "0%", "0s", "0 B", "[]", "false", "max"}

func describeFlag(f *pflag.Flag) [2]string {
	value, text := pflag.UnquoteUsage(f)
	if value == strings.ToLower(value) {
		value = cmp.Or(placeholders[value], strings.ToUpper(value))
	}
	term := strings.TrimSpace("--" + f.Name + " " + value)
	if f.Shorthand != "" {
		term += ", -" + f.Shorthand
	}
	switch {
	case f.Name == "help":
		text = "show this help"
	case f.Name == "version":
		text = "print the version"
	case !strings.Contains(text, "(default") && !slices.Contains(unset, f.DefValue):
		text += " (default " + f.DefValue + ")"
	}
	return [2]string{term, text}
}

// newHelpCommand differs from cobra's in that an unknown topic is wrong usage.
func newHelpCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "help [COMMAND]",
		Short: "Show how a command is used",
		ValidArgsFunction: func(cmd *cobra.Command, args []string, _ string) (names []string, _ cobra.ShellCompDirective) {
			if topic, _, err := cmd.Root().Find(args); err == nil {
				for _, sub := range topic.Commands() {
					if sub.IsAvailableCommand() {
						names = append(names, sub.Name())
					}
				}
			}
			return names, cobra.ShellCompDirectiveNoFileComp
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			topic, _, err := cmd.Root().Find(args)
			if err != nil {
				return usagef("there is no command %q", strings.Join(args, " "))
			}
			return topic.Help()
		},
	}
}
