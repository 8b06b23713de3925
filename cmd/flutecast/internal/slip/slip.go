// Package slip finds the command that was meant by a command line that does not work. It never runs it.
package slip

import (
	"fmt"
	"net"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// Advice is what was wrong with a command line, and the line as it should be.
type Advice struct {
	Command *cobra.Command // that was meant
	Reasons []string       // for the changes, but for flags that were only missing
	Line    string         // for a shell; empty if nothing was changed, or the result would not work either
}

// line is a command line taken apart.
type line struct {
	Advice
	interfaces []net.Interface
	operands   []string
	options    []option
	changed    bool
	hopeless   bool
}

type option struct {
	name, value string
	valued      bool
}

// Mend takes a tree of commands that has parsed nothing yet, and this machine's interfaces.
func Mend(root *cobra.Command, args []string, interfaces []net.Interface) Advice {
	l := &line{interfaces: interfaces}
	if len(args) > 1 && args[0] == "help" {
		args = append(slices.Clone(args[1:]), "--help")
	}
	args = l.findCommand(root, args)
	if twin := l.twinMeant(args); twin != nil {
		l.because("these are the arguments of %s", twin.Name())
		l.Command = twin
	}
	l.parse(args)
	if !l.has("help") && !l.hopeless {
		l.placeOperands()
		l.addMissing()
	}
	if !l.changed || l.hopeless {
		return l.Advice
	}
	if err := l.check(); err == nil {
		l.Line = l.String()
	} else if len(l.Reasons) > 0 {
		l.because("%v", err)
	}
	return l.Advice
}

func (l *line) because(format string, args ...any) {
	l.Reasons, l.changed = append(l.Reasons, fmt.Sprintf(format, args...)), true
}

func subcommand(cmd *cobra.Command, name string) *cobra.Command {
	for _, sub := range cmd.Commands() {
		if sub.Name() == name {
			return sub
		}
	}
	return nil
}

// findCommand returns the arguments that are not the command's name.
func (l *line) findCommand(root *cobra.Command, args []string) []string {
	for l.Command = root; l.Command.HasSubCommands(); {
		// Cobra knows how to find a command after flags.
		if l.Command, args, _ = l.Command.Find(args); len(args) == 0 || !l.Command.HasSubCommands() {
			break
		}
		word := strings.TrimLeft(args[0], "-")
		var names []string
		for _, sub := range l.Command.Commands() {
			if !sub.Hidden {
				names = append(names, sub.Name())
			}
		}
		dashed := word != args[0]
		if dashed && (!slices.Contains(names, word) || word == "help" || word == "version") {
			break
		}
		next := subcommand(l.Command, meant(word, names, commandWords))
		if mcdata := subcommand(l.Command, "mcdata"); mcdata != nil && !dashed && commandWords[word] == "" && subcommand(mcdata, word) != nil {
			next = subcommand(mcdata, word)
		}
		switch _, err := os.Stat(args[0]); {
		case l.Command == root && err == nil && commandWords[word] == "":
			l.because("%q is a file or folder, and a command must come before it", args[0])
			if l.Command = subcommand(root, "send"); isCapture(args[0]) {
				l.Command = subcommand(root, "inspect")
			}
		case next == nil:
			l.because("there is no command %q", args[0])
			l.hopeless = true
			return nil
		default:
			l.because("there is no command %q", args[0])
			l.Command, args = next, args[1:]
		}
	}
	return args
}

func flags(cmd *cobra.Command) *pflag.FlagSet {
	cmd.InitDefaultHelpFlag() // which also brings in those that it inherits
	cmd.InitDefaultVersionFlag()
	return cmd.Flags()
}

// twin is recv for send, and send for recv.
func (l *line) twin() *cobra.Command {
	if !l.Command.HasParent() {
		return nil
	}
	return subcommand(l.Command.Parent(), map[string]string{"send": "recv", "recv": "send"}[l.Command.Name()])
}

// twinMeant returns the twin if the arguments work for it as they are, and name a flag that only it has.
func (l *line) twinMeant(args []string) *cobra.Command {
	twin := l.twin()
	if twin == nil {
		return nil
	}
	other := &line{Advice: Advice{Command: twin}}
	other.parse(args)
	foreign := slices.ContainsFunc(other.options, func(o option) bool { return flags(l.Command).Lookup(o.name) == nil })
	missing := slices.ContainsFunc(other.operands, func(path string) bool { return !isFile(path) })
	if !foreign || missing || other.changed || other.hopeless || twin.ValidateArgs(other.operands) != nil {
		return nil
	}
	return twin
}

// optionForm also takes the dashes that a word processor makes, and name=value with none.
var optionForm = regexp.MustCompile(`(?s)^(-{0,3}|[–—−]-?)([A-Za-z][\w-]*)(=.*)?$`)

// isCluster reports whether letters are switches that rsync takes together, such as avz.
func isCluster(letters string) bool { return len(letters) > 1 && strings.Trim(letters, "arvz") == "" }

func (l *line) parse(args []string) {
	set := flags(l.Command)
	for i := 0; i < len(args); i++ {
		if args[i] == "--" {
			l.operands = append(l.operands, args[i+1:]...)
			return
		}
		m := optionForm.FindStringSubmatch(args[i])
		if m == nil || m[1] == "" && (m[3] == "" || set.Lookup(m[2]) == nil || isFile(args[i])) {
			l.hopeless = l.hopeless || len(args[i]) > 1 && args[i][0] == '-'
			l.operands = append(l.operands, args[i])
			continue
		}
		if letters := m[2]; m[1] == "-" && isCluster(letters) {
			for _, letter := range letters {
				l.parse([]string{"-" + string(letter)})
			}
			continue
		}
		if (m[2] == "file" || m[2] == "input") && l.Command.ValidateArgs([]string{""}) == nil {
			l.because("%s takes its file without a flag", l.Command.Name())
			if m[3] != "" {
				l.operands = append(l.operands, m[3][1:])
			}
			continue
		}
		flag, keep := l.resolve(m[1], m[2])
		if flag == nil {
			continue
		}
		o := option{flag.Name, strings.TrimPrefix(m[3], "="), m[3] != ""}
		switch switches := flag.NoOptDefVal != ""; {
		case o.valued:
		case switches && i+1 < len(args) && args[i+1] == "true":
			l.because("--%s takes no value", flag.Name)
			i++
		case switches:
		case i+1 < len(args):
			i++
			o.value, o.valued = args[i], true
		default:
			l.because("--%s needs a value after it", flag.Name)
			l.hopeless = true
		}
		if m[2] == "port" {
			o.value = map[string]string{"group": defaultGroup, "listen": "127.0.0.1"}[o.name] + ":" + o.value
		}
		if keep {
			l.options = append(l.options, o)
		}
	}
}

// resolve returns the flag that was meant. One that is not to be kept tells only whether a value follows.
func (l *line) resolve(dashes, word string) (flag *pflag.Flag, keep bool) {
	set, typed := flags(l.Command), dashes+word
	if flag = set.Lookup(word); flag != nil {
		if dashes != "--" {
			l.because("%s is written with two hyphens, as --%s", typed, word)
		}
		return flag, true
	}
	if len(word) == 1 && dashes == "-" && set.ShorthandLookup(word) != nil {
		return set.ShorthandLookup(word), true
	}
	twin := l.twin()
	if why := needless[word]; why != "" && twin != nil {
		l.because("%s is not needed, as %s", typed, why)
		return nil, false
	}
	var names []string
	set.VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	name := meant(word, names, flagWords)
	if twin != nil && flagWords[word] == "" && flags(twin).Lookup(word) != nil || twin != nil && name == "" {
		names = nil
		flags(twin).VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
		if theirs := meant(word, names, flagWords); theirs != "" {
			l.because("--%s belongs to %s, which runs on the %s", theirs, twin.Name(), map[string]string{"send": "sending machine", "recv": "receiving machines"}[twin.Name()])
			return flags(twin).Lookup(theirs), false
		}
	}
	if name == "" {
		l.because("%s has no flag %s", l.Command.Name(), typed)
		l.hopeless = true
		return nil, false
	}
	l.because("%s has no flag %s, but it has --%s", l.Command.Name(), typed, name)
	return set.Lookup(name), true
}

func (l *line) has(names ...string) bool {
	return slices.ContainsFunc(l.options, func(o option) bool { return slices.Contains(names, o.name) })
}

// check does as much as can be done without running the command.
func (l *line) check() error {
	for _, o := range l.options {
		if !o.valued {
			continue
		}
		if err := flags(l.Command).Set(o.name, o.value); err != nil {
			return err
		}
	}
	if l.has("help") {
		return nil
	}
	return l.Command.ValidateArgs(l.operands)
}

func (l *line) String() string {
	words := []string{l.Command.CommandPath()}
	for _, operand := range l.operands {
		if len(operand) > 1 && operand[0] == '-' {
			operand = "./" + operand
		}
		words = append(words, quote(operand))
	}
	for _, o := range l.options {
		switch word := "--" + o.name; {
		case !o.valued:
			words = append(words, word)
		case flags(l.Command).Lookup(o.name).NoOptDefVal != "":
			words = append(words, word+"="+quote(o.value))
		default:
			words = append(words, word, quote(o.withoutSecret()))
		}
	}
	return strings.Join(words, " ")
}

// withoutSecret is for errors that end up in logs.
func (o option) withoutSecret() string {
	if o.name == "token" || (o.name == "key" || o.name == "sign") && !isFile(o.value) && !strings.HasSuffix(o.value, ".key") {
		return strings.ToUpper(o.name)
	}
	if u, err := url.Parse(o.value); err == nil && u.User != nil && !strings.Contains(u.RawQuery, "password") {
		return u.Redacted()
	} else if strings.Contains(o.value, "password=") || err != nil && strings.Contains(o.value, "://") {
		return "URL"
	}
	return o.value
}

var plainWord = regexp.MustCompile(`^[\pL\pN_@%+=:,./-]+$`)

func quote(word string) string {
	if plainWord.MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
