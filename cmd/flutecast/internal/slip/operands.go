package slip

import (
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"example.com/flutecast/internal/mcast"
)

var defaultGroup = mcast.DefaultGroup.Addr().String()

// folderFlags says which flag takes the folder that a command works in.
var folderFlags = map[string]string{"recv": "out", "keygen": "out", "serve": "data", "migrate": "data", "mcdata listen": "out", "bench recv": "out"}

// networkFlags are those of which a command needs one, in order to reach anybody.
var networkFlags = map[string][]string{
	"send": {"iface", "tunnel", "pcap"}, "recv": {"iface", "pcap"}, "bench send": {"iface"}, "bench recv": {"iface"},
}

func (l *line) name() string {
	return strings.TrimPrefix(l.Command.CommandPath(), l.Command.Root().Name()+" ")
}

func isFile(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func isCapture(path string) bool {
	return slices.Contains([]string{".pcap", ".pcapng"}, filepath.Ext(path))
}

// remotePath is a destination as scp and rsync take it.
var remotePath = regexp.MustCompile(`^[\w.@-]{2,}:([~/].*)?$`)

// placeOperands gives their flags to values that were typed without.
func (l *line) placeOperands() {
	if l.name() == "mcdata message" && len(l.operands) > 1 {
		l.because("a message of several words goes in quotes")
		l.operands = []string{strings.Join(l.operands, " ")}
	}
	var kept []string
	for _, word := range l.operands {
		switch name := l.flagFor(word); {
		case l.name() == "send" && remotePath.MatchString(word) && !isFile(word):
			l.because("send takes no destination such as %q: every machine that runs recv gets the files", word)
		case name == "" || l.has(name) || flags(l.Command).Lookup(name) == nil:
			kept = append(kept, word)
		default:
			l.because("%q needs --%s before it", word, name)
			l.options = append(l.options, option{name, word, true})
		}
	}
	l.operands = kept
}

func (l *line) flagFor(word string) string {
	group, err := netip.ParseAddrPort(word)
	switch folder := folderFlags[l.name()]; {
	case folder == "" && (networkFlags[l.name()] == nil || isFile(word)):
		return ""
	case slices.ContainsFunc(l.interfaces, func(i net.Interface) bool { return i.Name == word }) && !isFile(word):
		return "iface"
	case err == nil && group.Addr().IsMulticast():
		return "group"
	case folder == "":
		return ""
	case err == nil:
		return "listen"
	case isCapture(word):
		return "pcap"
	case strings.HasPrefix(word, "http://") || strings.HasPrefix(word, "https://"):
		return "announcement"
	case filepath.Ext(word) == ".yaml" || filepath.Ext(word) == ".yml":
		return "config"
	default:
		return folder
	}
}

// addMissing adds the flags that a command cannot do without.
func (l *line) addMissing() {
	add := func(name, value string) { l.options, l.changed = append(l.options, option{name, value, true}), true }
	if flag := folderFlags[l.name()]; flag != "" && l.name() != "bench recv" && !l.has(flag, "config", "check", "example-config", "database") {
		add(flag, "DIR")
	}
	if needed := networkFlags[l.name()]; needed != nil && !l.has(needed...) {
		add("iface", l.onlyNetwork())
	}
}

// onlyNetwork names the interface that leads to other machines, or is a placeholder unless there is exactly one.
func (l *line) onlyNetwork() string {
	const usable = net.FlagUp | net.FlagRunning | net.FlagMulticast
	var names []string
	for _, i := range l.interfaces {
		if i.Flags&(usable|net.FlagLoopback) == usable {
			names = append(names, i.Name)
		}
	}
	if len(names) != 1 {
		return "INTERFACE"
	}
	return names[0]
}
