package main

import "slices"

type target struct {
	name       string
	env        []string
	debianArch string // empty if it gets no package
	extension  string
}

var targets = []target{
	{name: "linux-amd64", env: []string{"GOOS=linux", "GOARCH=amd64"}, debianArch: "amd64"},
	{name: "linux-arm64", env: []string{"GOOS=linux", "GOARCH=arm64"}, debianArch: "arm64"},
	{name: "linux-armv7", env: []string{"GOOS=linux", "GOARCH=arm", "GOARM=7"}, debianArch: "armhf"},
	{name: "linux-mipsle", env: []string{"GOOS=linux", "GOARCH=mipsle", "GOMIPS=softfloat"}}, // routers have no FPU
	{name: "darwin-amd64", env: []string{"GOOS=darwin", "GOARCH=amd64"}},
	{name: "darwin-arm64", env: []string{"GOOS=darwin", "GOARCH=arm64"}},
	{name: "freebsd-amd64", env: []string{"GOOS=freebsd", "GOARCH=amd64"}},
	{name: "windows-amd64", env: []string{"GOOS=windows", "GOARCH=amd64"}, extension: ".exe"},
}

func targetNames() (names []string) {
	for _, t := range targets {
		names = append(names, t.name)
	}
	return names
}

// targetsNamed returns all of them if there are no names.
func targetsNamed(names []string) []target {
	return slices.DeleteFunc(slices.Clone(targets), func(t target) bool { return len(names) > 0 && !slices.Contains(names, t.name) })
}
