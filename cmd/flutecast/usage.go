package main

import (
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/spf13/cobra"

	"example.com/flutecast/cmd/flutecast/internal/slip"
	"example.com/flutecast/cmd/flutecast/internal/terminal"
	"example.com/flutecast/internal/textenc"
)

// usageError marks a command line that cannot work as typed.
type usageError struct{ error }

func usagef(format string, args ...any) error {
	return usageError{fmt.Errorf(format, args...)}
}

// listInterfaces is replaced by tests.
var listInterfaces = net.Interfaces

func printError(w io.Writer, text string) {
	lines, screen := strings.Split("flutecast: "+strings.TrimSpace(text), "\n"), terminal.Open(w)
	for i, line := range lines {
		lines[i] = textenc.Printable(strings.ReplaceAll(line, "\t", "  "))
		if screen != nil {
			lines[i] = screen.Fold(lines[i])
		}
	}
	fmt.Fprintln(w, strings.Join(lines, "\n"))
}

// printUsageError says what is wrong with args, and what was probably meant.
// parsed is false if the error is cobra's, which does not know why a word is unknown.
func printUsageError(w io.Writer, args []string, err error, parsed bool) {
	interfaces, _ := listInterfaces() // without them, the advice has a placeholder
	root := newRootCommand()
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	advice := slip.Mend(root, args, interfaces)
	if len(advice.Reasons) == 0 || parsed && advice.Line == "" {
		printError(w, err.Error())
	} else {
		for _, reason := range advice.Reasons {
			printError(w, reason)
		}
	}
	if advice.Line != "" {
		fmt.Fprintf(w, "Did you mean this?\n  %s\n", textenc.Printable(advice.Line))
	}
	fmt.Fprintf(w, "See '%s --help'.\n", advice.Command.CommandPath())
}

// explainArgs puts what a command takes in the place of cobra's "accepts 1 arg(s), received 0".
func explainArgs(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		explainArgs(sub)
	}
	check := cmd.Args
	if check == nil {
		return
	}
	operand := ""
	if words := strings.Fields(cmd.Use); len(words) > 1 && words[1] == strings.ToUpper(words[1]) {
		operand = strings.Trim(words[1], "[]")
	}
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		switch err := check(cmd, args); {
		case err == nil, strings.HasSuffix(operand, "..."), cmd.HasSubCommands():
			return err
		case len(cmd.ValidArgs) > 0:
			return fmt.Errorf("%s takes one of these: %s", commandName(cmd), strings.Join(cmd.ValidArgs, ", "))
		case operand == "":
			return fmt.Errorf("%s takes only flags, and %q is not one", commandName(cmd), args[len(args)-1])
		case len(args) == 0:
			return fmt.Errorf("%s needs a %s, as in: %s", commandName(cmd), operand, strings.TrimSuffix(cmd.UseLine(), " [flags]"))
		}
		return fmt.Errorf("%s takes one %s, and was given %d", commandName(cmd), operand, len(args))
	}
}
