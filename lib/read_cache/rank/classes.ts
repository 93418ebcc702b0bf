// What a file probably is, going by its name and its place: the ranking until there is history.

export type FileClass = "programs" | "runtimes" | "desktop" | "other" | "last";

interface ClassRule {
  class: FileClass;
  /** One or two names that end a directory's path. A version after the last is ignored. */
  directories?: readonly string[];
  /** The same, but all below belongs to this class, even a library, unless it is of the last. */
  trees?: readonly string[];
  /** In any letter case. Numbers after one are ignored: "libc.so.6", "mail.log.1". */
  extensions?: readonly string[];
}

/** An extension beats a directory, and a deeper directory beats a higher one. */
// deno-fmt-ignore
export const CLASS_RULES: readonly ClassRule[] = [
  // Shared libraries, executables and loader data. An executable file with no extension is one too.
  { class: "programs", extensions: ["so"], directories: ["bin", "sbin", "libexec"] },
  { class: "programs", directories: ["ld.so.conf.d", "lib/locale", "gconv"] },

  // Applications that bring their own libraries
  { class: "runtimes", trees: ["flatpak", "snap", "snapd", "opt"], extensions: ["appimage", "snap"] },
  { class: "runtimes", trees: ["Steam", ".steam", "steamapps", "Proton", "compatibilitytools.d"] },
  { class: "runtimes", trees: ["wine", ".wine", "lutris"] },
  // Electron and browser engines
  { class: "runtimes", trees: ["electron"], extensions: ["asar", "pak", "node"] },
  { class: "runtimes", directories: ["lib/chromium", "lib64/chromium-browser"] },
  { class: "runtimes", directories: ["lib/firefox", "lib/firefox-esr", "lib64/firefox"] },
  // Shader caches
  { class: "runtimes", directories: ["mesa_shader_cache", "mesa_shader_cache_db", "shadercache"] },
  { class: "runtimes", directories: ["GLCache", "GPUCache", "ShaderCache", "GrShaderCache"] },
  // The system's interpreters
  { class: "runtimes", directories: ["lib/python", "lib64/python", "lib/jvm", "lib/ruby"] },
  { class: "runtimes", directories: ["lib/node_modules", "share/nodejs", "share/perl", "perl-base"] },

  // Browser profiles
  { class: "desktop", directories: [".mozilla", ".thunderbird", ".config/mozilla", ".config/chromium"] },
  { class: "desktop", directories: [".config/google-chrome", ".config/microsoft-edge"] },
  { class: "desktop", directories: [".config/BraveSoftware", ".config/vivaldi", ".config/opera"] },
  // Fonts, icons, MIME data and launchers
  { class: "desktop", directories: ["fonts", ".fonts", "fontconfig"], extensions: ["ttf", "ttc", "otf"] },
  { class: "desktop", directories: ["share/icons", ".icons", "share/pixmaps", "share/themes"] },
  { class: "desktop", directories: ["share/mime", "glib-2.0/schemas", "dconf", "X11/xkb"] },
  { class: "desktop", directories: ["share/applications", "autostart"], extensions: ["desktop"] },

  // Documentation, logs, trash and version control
  { class: "last", trees: ["doc", "docs", "Documentation", "man", "share/info", "share/help", "gtk-doc"] },
  { class: "last", trees: ["var/log", "logs", "lib/debug"], extensions: ["log", "journal"] },
  { class: "last", trees: ["Trash", ".Trash", ".git", ".hg", ".svn", ".bzr"] },
  { class: "last", extensions: ["md", "rst", "pdf", "epub"] },
  // What Flatpak and snapd keep of other revisions. A file in use has a second name elsewhere.
  { class: "last", trees: ["flatpak/repo", "flatpak/.removed", "snapd/cache"] },
  // Archives and disk images
  { class: "last", extensions: ["tar", "gz", "tgz", "bz2", "xz", "zst", "zip", "7z", "rar", "a"] },
  { class: "last", extensions: ["deb", "rpm", "whl", "iso", "img", "qcow2", "vdi", "vmdk", "bak"] },
  // Media
  { class: "last", extensions: ["mkv", "mp4", "m4v", "avi", "mov", "webm", "mpg", "wmv"] },
  { class: "last", extensions: ["mp3", "flac", "ogg", "opus", "m4a", "wav", "jpg", "jpeg", "heic"] },
  { class: "last", trees: ["Music", "Pictures", "Videos"] },
];
