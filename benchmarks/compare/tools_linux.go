package main

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"example.com/flutecast/internal/lan"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/units"
)

// group is where the tools send, unless they are left to their own default.
var group = netip.MustParseAddrPort("239.99.0.1:4100")

// A tool is one contender, or one ceiling.
type tool struct {
	name, title string
	kind        string
	programs    []string       // that must be on the PATH
	cut         bool           // the switch cuts its batches even where there is no loss
	shaped      bool           // it runs in the shaped rows, and not in the others
	tree        bool           // likewise for the rows that send a tree
	tight       bool           // and for those with a small socket buffer
	rows        func(row) bool // narrows those down
	confirms    bool           // a run counts only if the sender then ends with success

	// settings lists the sender's flags to try. The fastest that delivers twice
	// running is measured.
	settings func(*trial) []string
	// send and receive are command lines; see trial.command for their variables.
	send, receive string
	listens       netip.AddrPort // a receiver is ready once it listens here
	// complete reports whether a receiver has the whole file at path.
	complete func(t *trial, receiver *process, path string) bool

	// direct takes the place of all the above, for a ceiling.
	direct func(*trial) (sample, error)
}

func (t tool) runsIn(r row) bool {
	return t.shaped == r.shaped() && t.tree == r.tree && t.tight == r.tight() && (t.rows == nil || t.rows(r))
}

func lossless(r row) bool { return r.Loss == 0 }
func lossy(r row) bool    { return r.Loss > 0 }

func fixed(settings ...string) func(*trial) []string {
	return func(*trial) []string { return settings }
}

// fullLength suits tools that write in order, or rename a finished file.
func fullLength(t *trial, _ *process, path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Size() == t.bytes
}

// ended suits a tree, of which no one file shows that it is complete.
func ended(_ *trial, receiver *process, _ string) bool { return receiver.succeeded() }

func says(text string) func(*trial, *process, string) bool {
	return func(_ *trial, receiver *process, _ string) bool { return receiver.output.contains(text) }
}

// flutecast gives a file its name only after it has checked the digest.
func flutecast(name, title, both string, tuned, repair bool, rows func(row) bool) tool {
	return tool{
		name: name, title: title, kind: ours, cut: name == "cut", rows: rows,
		settings: func(t *trial) []string {
			flags := "--rate max --expect-loss " + units.FormatShare(t.Loss) + both
			if repair {
				flags += " --repair-listen $SENDER:4180 --wait-for $RECEIVERS"
			}
			if tuned {
				flags += " --symbol-size 1452"
			}
			if tuned && t.Loss > 0 {
				flags += " --interleave 1" // the losses are independent
			}
			return []string{strings.TrimSpace(flags + " " + t.sendArgs)}
		},
		send:    "$FLUTECAST send $FILE --iface $IFACE --group $GROUP:$PORT $SETTINGS",
		receive: "$FLUTECAST recv --out $OUT --iface $IFACE --group $GROUP:$PORT --count $FILES" + both + " $RECV_ARGS",
		listens: group,
		complete: func(t *trial, receiver *process, path string) bool {
			if t.files > 1 {
				return receiver.succeeded()
			}
			return fullLength(t, receiver, path)
		},
	}
}

const (
	// Naming the receivers spares uftp the wait for more to register.
	uftpSend    = "uftp -I $IFACE -M $GROUP -P 239.99.0.2 -p $PORT -Y none -x 1 -H $IDS $SETTINGS $FILE"
	uftpReceive = "uftpd -d -q -t -x 1 -I $IFACE -M $GROUP -p $PORT -U $ID -D $OUT"
)

var allTools = []tool{
	flutecast("flutecast", "Flutecast", "", true, true, nil),
	flutecast("untuned", "Flutecast, untuned", "", false, true, nil),
	flutecast("cut", "Flutecast, batches cut", "", true, true, lossless),
	flutecast("no-offload", "Flutecast, offload off", " --no-offload", true, true, lossless),
	flutecast("one-way", "Flutecast, no back channel", "", true, false, lossy),
	{
		name: "uftp", title: "uftp", kind: peer, programs: []string{"uftp", "uftpd"},
		settings: fixed("-R -1 -b 1440 -B 4194304 -r 0.005:0.001:1"),
		send:     uftpSend,
		receive:  uftpReceive + " -B 4194304",
		listens:  group, complete: fullLength,
	},
	{
		name: "udpcast", title: "udpcast", kind: peer, programs: []string{"udp-sender", "udp-receiver"},
		settings: fixed("--full-duplex --nopointopoint", "--full-duplex --nopointopoint --slice-size 1024"),
		send: "udp-sender --interface $IFACE --portbase $PORT --mcast-data-address $GROUP --nokbd --no-progress " +
			"--min-receivers $RECEIVERS --rexmit-hello-interval 20 --file $FILE $SETTINGS",
		receive: "udp-receiver --interface $IFACE --portbase $PORT --nokbd --no-progress --nosync --rcvbuf 4194304 --file $OUT/$NAME",
		listens: netip.AddrPortFrom(netip.IPv4Unspecified(), group.Port()), complete: fullLength,
	},
	{
		name: "norm", title: "NORM", kind: peer, programs: []string{"normCast"},
		// The rate is fixed, as its congestion control takes loss for congestion.
		settings: fixed("rate 4e9", "rate 1.5e9", "rate 1.5e9 parity 8", "rate 1e9", "rate 500e6"),
		send:     "normCast id 1000 interface $IFACE addr $GROUP/$PORT segment 1400 buffer 8388608 ack $NUMBERS $SETTINGS send $FILE",
		receive:  "normCast id $NUMBER interface $IFACE addr $GROUP/$PORT buffer 8388608 recv $OUT",
		listens:  group, complete: says("completed reception"),
	},
	{
		name: "flute", title: "flute crate", kind: peer, programs: []string{"flute-sender", "flute-receiver"},
		settings: crateSettings,
		send:     "flute-sender --destination $GROUP --port $PORT --bind $SENDER:0 --no-md5 $SETTINGS $FILE",
		receive:  "flute-receiver --group $GROUP --port $PORT --interface $ADDR $OUT",
		listens:  group, complete: says("is completed"),
	},
	{name: "udp", title: "Raw UDP", kind: ceiling, rows: lossless, direct: rawUDP},
	{name: "udp-cut", title: "Raw UDP, batches cut", kind: ceiling, cut: true, direct: rawUDP},
	{name: "write", title: "File write alone", kind: ceiling, rows: lossless, direct: fileWrite},

	// On shaped links, no tool is told a rate, a loss, or the size of a buffer or a packet.
	{
		name: "flutecast", title: "Flutecast", kind: ours, shaped: true, confirms: true,
		settings: func(t *trial) []string { return []string{strings.TrimSpace("--wait-for $RECEIVERS " + t.sendArgs)} },
		send:     "$FLUTECAST send $FILE --iface $IFACE $SETTINGS",
		receive:  "$FLUTECAST recv --out $OUT --iface $IFACE $RECV_ARGS",
		listens:  mcast.DefaultGroup, complete: fullLength,
	},
	{
		name: "udpcast", title: "udpcast, default", kind: peer, shaped: true, programs: []string{"udp-sender", "udp-receiver"},
		settings: fixed("--rexmit-hello-interval 20"), // or it idles for two seconds before it starts
		send:     "udp-sender --interface $IFACE --portbase $PORT --nokbd --no-progress --min-receivers $RECEIVERS --file $FILE $SETTINGS",
		receive:  "udp-receiver --interface $IFACE --portbase $PORT --nokbd --no-progress --file $OUT/$NAME",
		listens:  netip.AddrPortFrom(netip.IPv4Unspecified(), group.Port()), complete: fullLength,
	},
	{
		name: "uftp", title: "uftp, TFMCC", kind: peer, shaped: true, programs: []string{"uftp", "uftpd"},
		settings: fixed("-C tfmcc"), // its default is a fixed 1 Mbit/s
		send:     uftpSend,
		receive:  uftpReceive,
		listens:  group, complete: fullLength,
	},

	// In a tight row, nothing is tuned but for the buffer.
	{
		name: "flutecast", title: "Flutecast", kind: ours, tight: true, confirms: true,
		settings: func(t *trial) []string { return []string{strings.TrimSpace("--wait-for $RECEIVERS " + t.sendArgs)} },
		send:     "$FLUTECAST send $FILE --iface $IFACE $SETTINGS",
		receive:  "$FLUTECAST recv --out $OUT --iface $IFACE --read-buffer $BUFFER $RECV_ARGS",
		listens:  mcast.DefaultGroup, complete: fullLength,
	},
	{
		name: "udpcast", title: "udpcast, default", kind: peer, tight: true, programs: []string{"udp-sender", "udp-receiver"},
		settings: fixed("--rexmit-hello-interval 20"),
		send:     "udp-sender --interface $IFACE --portbase $PORT --nokbd --no-progress --min-receivers $RECEIVERS --file $FILE $SETTINGS",
		receive:  "udp-receiver --interface $IFACE --portbase $PORT --nokbd --no-progress --rcvbuf $BUFFER --file $OUT/$NAME",
		listens:  netip.AddrPortFrom(netip.IPv4Unspecified(), group.Port()), complete: fullLength,
	},

	// A tree goes with its modes and times, as tar carries those too.
	{
		name: "flutecast", title: "Flutecast", kind: ours, shaped: true, tree: true, confirms: true,
		settings: func(t *trial) []string {
			return []string{strings.TrimSpace("--archive --wait-for $RECEIVERS " + t.sendArgs)}
		},
		send:    "$FLUTECAST send $FILE --iface $IFACE $SETTINGS",
		receive: "$FLUTECAST recv --out $OUT --iface $IFACE --once $RECV_ARGS",
		listens: mcast.DefaultGroup, complete: ended,
	},
	{
		name: "udpcast", title: "tar and udpcast", kind: peer, shaped: true, tree: true, programs: []string{"tar", "udp-sender", "udp-receiver"},
		settings: fixed("--rexmit-hello-interval 20"),
		send:     "udp-sender --interface $IFACE --portbase $PORT --nokbd --no-progress --min-receivers $RECEIVERS --pipe $PACK $SETTINGS",
		receive:  "udp-receiver --interface $IFACE --portbase $PORT --nokbd --no-progress --pipe $UNPACK",
		listens:  netip.AddrPortFrom(netip.IPv4Unspecified(), group.Port()), complete: ended,
	},
}

// crateSettings steps the rate down, as the crate has no back channel and fails
// if a receiver falls behind. Its Reed-Solomon stops at 255 blocks, about 80 MB.
func crateSettings(t *trial) (settings []string) {
	code := "--fec no-code --symbol-length 1420 --source-block-length 1024"
	if t.Loss > 0 {
		k := max(1000, t.bytes/1408/250)
		code = fmt.Sprintf("--fec raptorq --symbol-length 1408 --source-block-length %d --parity-symbols %.0f", k, float64(k)*(0.04+1.5*t.Loss))
	}
	for _, kbit := range []int{0, 1500e3, 800e3, 400e3, 200e3} {
		settings = append(settings, fmt.Sprintf("%s --bitrate %d", code, kbit))
	}
	return settings
}

func toolNames() (names []string) {
	for _, t := range allTools {
		if !slices.Contains(names, t.name) {
			names = append(names, t.name)
		}
	}
	return names
}

// findTools returns the named tools that the rows need and that are installed, and why others are not.
func findTools(ctx context.Context, names []string, rows []row) (found []tool, skipped []string, err error) {
	for _, name := range names {
		if !slices.Contains(toolNames(), name) {
			return nil, nil, fmt.Errorf("no tool %q: choose from %s", name, strings.Join(toolNames(), ", "))
		}
	}
	for _, t := range allTools {
		if !slices.Contains(names, t.name) || !slices.ContainsFunc(rows, t.runsIn) {
			continue
		}
		if t.name == "flute" {
			installCrate(ctx)
		}
		if i := slices.IndexFunc(t.programs, absent); i >= 0 {
			skipped = append(skipped, fmt.Sprintf("%s: %s is not on the PATH", t.title, t.programs[i]))
			log.Print("skipping ", skipped[len(skipped)-1])
			continue
		}
		found = append(found, t)
	}
	return found, skipped, nil
}

func absent(program string) bool {
	_, err := exec.LookPath(program)
	return err != nil
}

// installCrate puts the crate's programs on the PATH, by way of the user's cache.
func installCrate(ctx context.Context) {
	const version = "1.11.7"
	cache, err := os.UserCacheDir()
	if err != nil {
		return
	}
	root := filepath.Join(cache, "flutecast", "flute-"+version)
	os.Setenv("PATH", os.Getenv("PATH")+":"+filepath.Join(root, "bin"))
	if !absent("flute-sender") || absent("cargo") {
		return
	}
	log.Printf("installing the crate flute %s in %s", version, root)
	cmd := exec.CommandContext(ctx, "cargo", "install", "--quiet", "flute", "--version", version, "--features", "cli", "--root", root)
	if out, err := cmd.CombinedOutput(); err != nil {
		log.Printf("cargo: %v\n%s", err, out)
	}
}

// variables are what a command line may use, on host i.
func (t *trial) variables(i int) map[string]string {
	var ids, numbers []string
	for n := range t.Receivers {
		ids, numbers = append(ids, fmt.Sprintf("0x%08x", n+1)), append(numbers, fmt.Sprint(n+1))
	}
	return map[string]string{
		"FLUTECAST": t.binary, "FILE": t.path, "NAME": filepath.Base(t.path), "FILES": fmt.Sprint(t.files), "OUT": t.outDir(i),
		"PACK": "tar -c -C ../../in " + filepath.Base(t.path), "UNPACK": "tar -x", // each runs in its host's folder
		"IFACE": lan.Interface, "GROUP": group.Addr().String(), "PORT": fmt.Sprint(group.Port()),
		"SENDER": t.lan.Hosts[0].Addr, "ADDR": t.lan.Hosts[i].Addr, "NUMBER": fmt.Sprint(i), "ID": fmt.Sprintf("0x%08x", i),
		"BUFFER": fmt.Sprint(t.ReadBuffer), "RECEIVERS": fmt.Sprint(t.Receivers), "IDS": strings.Join(ids, ","), "NUMBERS": strings.Join(numbers, ","),
	}
}

// command turns a command line into arguments for host i. $SETTINGS and
// $RECV_ARGS may be several words; any other variable stays within its word.
func (t *trial) command(line string, i int) []string {
	args := strings.Fields(strings.NewReplacer("$SETTINGS", t.setting, "$RECV_ARGS", t.recvArgs).Replace(line))
	variables := t.variables(i)
	for n, arg := range args {
		args[n] = os.Expand(arg, func(name string) string { return variables[name] })
	}
	return args
}
