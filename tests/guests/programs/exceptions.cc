#include <atomic>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <future>
#include <iostream>
#include <stdexcept>
#include <thread>
#include <vector>

static std::atomic<int> unwound;

struct Guard {
    ~Guard() { unwound++; }
};

[[gnu::noipa]] static int plunge(int depth)
{
    Guard guard;
    if (depth == 0)
        throw std::runtime_error("bottom");
    return plunge(depth - 1) + 1;
}

[[gnu::noipa]] static int load(int *pointer)
{
    Guard guard;
    return *pointer;
}

int main()
{
    std::vector<std::future<int>> futures;
    for (int n = 0; n < 3; n++)
        futures.push_back(std::async(std::launch::async, plunge, 19));
    for (auto &future : futures) {
        try {
            future.get();
        } catch (const std::exception &error) {
            std::cout << error.what() << '\n';
        }
    }
    // The unwinder has to read the kernel's signal frame.
    std::signal(SIGSEGV, [](int) { throw 11; });
    try {
        load(nullptr);
    } catch (int signal) {
        std::cout << "signal " << signal << '\n';
    }
    std::filesystem::create_directories("a/b");
    std::ofstream("a/b/c") << "text";
    std::filesystem::copy_file("a/b/c", "a/d");
    std::cout << unwound << " unwound, " << std::filesystem::file_size("a/d") << " bytes, "
              << std::filesystem::remove_all("a") << " removed\n";
}
