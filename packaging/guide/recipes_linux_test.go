package guide

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"example.com/flutecast/internal/testenv"
)

// TestRecipes runs docs/recipes.md with two receivers that lose 2% of their packets.
func TestRecipes(t *testing.T) {
	binary, recipes := testenv.Binary(t), readRecipes(t)
	readers := map[string]func(*room){
		"Before you start":                      func(r *room) { install(r, binary) },
		"Copy a software tree to many machines": copyTree,
		"Image a room of machines":              imageRoom,
		"Send over a one-way link":              sendOneWay,
		"Receive from a server":                 receiveFromServer,
		"Broadcast the files of a manifest":     followManifest,
	}
	for heading := range recipes {
		if readers[heading] == nil && heading != serverRecipe {
			t.Errorf("no test runs %q", heading)
		}
	}
	for heading, reader := range readers {
		t.Run(heading, func(t *testing.T) {
			t.Parallel()
			r := newRoom(t, binary, recipes)
			r.follow(heading, func() { reader(r) })
		})
	}
}

func noise(seed byte, size int) string {
	content := make([]byte, size)
	rand.NewChaCha8([32]byte{seed}).Read(content)
	return string(content)
}

func install(r *room, binary string) {
	bin := r.t.TempDir()
	check(r.t, os.Symlink(binary, filepath.Join(r.sender.dir, "flutecast")))
	r.sender.own, r.sender.path = []string{"sudo ", "", "/usr/local/bin", bin}, bin+":/usr/bin:/bin"
	if out := r.run(r.next("On every machine")); !strings.HasPrefix(out, "flutecast") {
		r.t.Errorf("the version is %q", out)
	}
}

func copyTree(r *room) {
	t, app := r.t, filepath.Join(r.sender.dir, "app")
	for _, name := range []string{"bin/tool", "old.txt", "scratch.tmp"} {
		r.write("app/"+name, noise(1, 100_000))
	}
	check(t, errors.Join(os.Chmod(filepath.Join(app, "bin/tool"), 0o750), os.Symlink("bin/tool", filepath.Join(app, "start"))))
	r.receive(r.next("On each receiver, and leave it running"))
	send := r.next("On the sender")
	r.run(send)
	for _, m := range r.receivers {
		expectFile(t, filepath.Join(m.dir, "software/app/old.txt"), noise(1, 100_000))
	}

	r.write("app/new.txt", "new")
	check(t, os.Remove(filepath.Join(app, "old.txt")))
	if out := r.run(send); !strings.Contains(out, "skipped") {
		t.Errorf("the unchanged file was sent again:\n%s", out)
	}
	for _, m := range r.receivers {
		copied := filepath.Join(m.dir, "software/app")
		expectFile(t, filepath.Join(copied, "new.txt"), "new")
		if info, err := os.Stat(filepath.Join(copied, "start")); err != nil || info.Mode() != 0o750 {
			t.Errorf("the link leads to %v (%v)", info, err)
		}
		for _, name := range []string{"old.txt", "scratch.tmp"} {
			if _, err := os.Stat(filepath.Join(copied, name)); !errors.Is(err, fs.ErrNotExist) {
				t.Errorf("%s should not be there (%v)", name, err)
			}
		}
	}
}

func imageRoom(r *room) {
	t, image := r.t, noise(1, 5<<20)+strings.Repeat("\x00", 1<<20)
	r.write("disk.img", image)
	block := r.next("On each receiver, as root")
	if strings.Count(block, "/dev/") != strings.Count(block, "/dev/sdX") {
		t.Fatalf("the recipe names a device that may be a real one:\n%s", block)
	}
	for _, m := range r.receivers {
		disk := filepath.Join(m.dir, "disk")
		check(t, os.WriteFile(disk, []byte(noise(2, len(image))), 0o600))
		out, err := exec.Command("losetup", "--find", "--show", disk).CombinedOutput()
		if err != nil {
			t.Skipf("this machine gives no loop device: %v, %s", err, out)
		}
		device := strings.TrimSpace(string(out))
		t.Cleanup(func() { check(t, exec.Command("losetup", "--detach", device).Run()) })
		m.own = append(m.own, "/dev/sdX", device)
	}
	receivers := r.receive(block)
	r.run(r.next("On the sender"))
	for i, m := range r.receivers {
		receivers[i].finish()
		expectFile(t, filepath.Join(m.dir, "disk"), image)
	}
}

func sendOneWay(r *room) {
	for _, m := range r.receivers {
		r.start(m, "nft 'add table ip diode; add chain ip diode out { type filter hook output priority 0; policy drop; }'\n").finish()
	}
	files := map[string]string{"maps/north.png": noise(1, 500_000), "maps/old/south.png": noise(2, 3000)}
	for name, content := range files {
		r.write(name, content)
	}
	receivers := r.receive(r.next("On each receiver"))
	r.run(r.next("On the sender"))
	for i, m := range r.receivers {
		receivers[i].finish()
		for name, content := range files {
			expectFile(r.t, filepath.Join(m.dir, "incoming", name), content)
		}
	}
}

const serverRecipe = "Start a server"

// startServer follows the recipe that two others begin with, and returns to the one at hand.
func startServer(r *room) {
	for _, tool := range []string{"curl", "jq", "openssl"} {
		testenv.Tool(r.t, tool)
	}
	rest := r.blocks
	r.follow(serverRecipe, func() {
		r.start(r.sender, r.next("On the server, and leave it running")).await("Serving at")
		r.run(r.next("On the server"))
	})
	r.blocks = rest
}

// joinSession runs the block that prints an announcement's URL, and starts the receivers on that.
func joinSession(r *room) []*process {
	url := r.run(r.next("On the server"))
	return r.receive(strings.ReplaceAll(r.next("On each receiver, and leave it running"), "ANNOUNCEMENT", url))
}

func receiveFromServer(r *room) {
	startServer(r)
	receivers := joinSession(r)
	r.write("plan.pdf", noise(1, 300_000))
	r.run(r.next("On the server"))
	for i, m := range r.receivers {
		receivers[i].await("verified  incoming/plan.pdf")
		expectFile(r.t, filepath.Join(m.dir, "incoming/plan.pdf"), noise(1, 300_000))
	}
	r.run(r.next("On the server"))
	if sessions := r.run("api \"$SESSIONS\"\n"); sessions != "[]" {
		r.t.Errorf("the session was not deleted: %s", sessions)
	}
}

func followManifest(r *room) {
	testenv.Tool(r.t, "python3")
	startServer(r)
	r.write("www/north.png", noise(1, 300_000))
	r.write("www/south.png", noise(2, 3000))
	r.run(r.next("On the server"))
	r.start(r.sender, r.next("On the server, and leave it running")).await("Serving HTTP")
	joinSession(r)
	r.awaitFile("incoming/maps/north.png", noise(1, 300_000))
	r.awaitFile("incoming/maps/south.png", noise(2, 3000))
	list := r.next("On the server")
	r.until("both files are listed as sent", func() bool { return strings.Count(r.run(list), "sent\t") == 2 })

	r.write("www/north.png", noise(3, 200_000))
	r.awaitFile("incoming/maps/north.png", noise(3, 200_000))
}
