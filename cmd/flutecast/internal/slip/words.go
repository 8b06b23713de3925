package slip

import (
	"cmp"
	"slices"
	"strings"
)

// commandWords are what people type for a command. The first meaning that exists at that place is taken.
var commandWords = map[string]string{
	"receive": "recv listen", "receiver": "recv", "rcv": "recv", "rx": "recv", "get": "recv download", "fetch": "recv download",
	"listen": "recv", "client": "recv", "download": "recv", "pull": "recv", "recv": "listen",
	"sender": "send", "tx": "send", "push": "send", "put": "send", "upload": "send", "transmit": "send", "cast": "send",
	"broadcast": "send", "multicast": "send", "copy": "send", "cp": "send", "sync": "send",
	"server": "serve", "daemon": "serve", "start": "serve", "run": "serve", "bmsc": "serve",
	"move": "migrate", "import": "migrate", "benchmark": "bench", "speedtest": "bench", "test": "demo", "keys": "keygen", "genkey": "keygen", "key": "keygen",
	"dump": "inspect", "analyze": "inspect", "analyse": "inspect", "msg": "message", "list": "offers", "ls": "offers",
}

// flagWords are what people, and other tools, call our flags.
var flagWords = map[string]string{
	"i": "iface", "if": "iface", "interface": "iface", "dev": "iface", "device": "iface", "nic": "iface",
	"o": "out", "d": "out data", "output": "out", "dir": "out data", "directory": "out data", "folder": "out data",
	"dest": "out", "destination": "out", "to": "out", "target": "out", "path": "out data", "out-dir": "out", "data-dir": "data",
	"n": "wait-for count runs", "w": "wait-for", "wait": "wait-for", "receivers": "wait-for", "clients": "wait-for", "min-receivers": "wait-for",
	"speed": "rate", "bitrate": "rate", "bandwidth": "rate", "bwlimit": "rate", "max-bitrate": "rate", "limit": "rate",
	"g": "group", "address": "group listen", "addr": "group listen", "mcast": "group", "multicast": "group", "bind": "listen", "port": "group listen",
	"a": "archive", "z": "gzip", "compress": "gzip", "f": "overwrite", "force": "overwrite", "delete": "allow-delete", "allow-delete": "delete",
	"c": "config", "conf": "config", "loss": "expect-loss", "repeat": "rounds runs", "debug": "verbose", "V": "version",
	"encrypt": "key", "decrypt": "key", "verify": "trust", "sign": "trust", "trust": "sign", "url": "server announcement", "db": "database", "postgres": "database",
	"s3": "storage", "bucket": "storage",
}

// needless are flags of other tools for what send and recv always do.
var needless = map[string]string{
	"r": "a folder is always sent with all that it holds", "R": "a folder is always sent with all that it holds",
	"recursive": "a folder is always sent with all that it holds",
	"progress":  "progress is always shown on a terminal",
	"resume":    "an unfinished file is always resumed",
}

// meant returns the name that word most likely stands for, or "".
func meant(word string, names []string, synonyms map[string]string) string {
	plain := strings.ReplaceAll(strings.ToLower(word), "_", "-")
	if slices.Contains(names, plain) {
		return plain
	}
	known := func(word string) string {
		for name := range strings.FieldsSeq(synonyms[word]) {
			if slices.Contains(names, name) {
				return name
			}
		}
		return ""
	}
	if name := cmp.Or(known(word), known(plain)); name != "" {
		return name
	}
	candidates := map[string]string{}
	for synonym := range synonyms {
		if name := known(synonym); name != "" && len(synonym) > 4 {
			candidates[synonym] = name
		}
	}
	for _, name := range names {
		candidates[name] = name
	}
	return nearest(plain, candidates)
}

// nearest returns the meaning of the spelling that is closest to word, unless none is close or two meanings tie.
func nearest(word string, meanings map[string]string) (best string) {
	const longest = 40
	if len(word) < 3 || len(word) > longest {
		return ""
	}
	least := 2 + len(word)/7 // one slip, or two in a long word
	for spelling, meaning := range meanings {
		d := distance(word, spelling)
		if strings.HasPrefix(spelling, word) {
			d = 1
		}
		if d < least {
			least, best = d, meaning
		} else if d == least && meaning != best {
			best = ""
		}
	}
	return best
}

// distance counts the letters to add, drop, change or swap to make a into b.
func distance(a, b string) int {
	d := make([][]int, len(a)+1)
	for i := range d {
		d[i] = make([]int, len(b)+1)
		for j := range d[i] {
			if i == 0 || j == 0 {
				d[i][j] = i + j
				continue
			}
			d[i][j] = min(d[i-1][j], d[i][j-1], d[i-1][j-1]) + 1
			if a[i-1] == b[j-1] {
				d[i][j] = d[i-1][j-1]
			} else if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				d[i][j] = min(d[i][j], d[i-2][j-2]+1)
			}
		}
	}
	return d[len(a)][len(b)]
}
